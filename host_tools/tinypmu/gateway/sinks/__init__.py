"""Readings, health and events for dashboards: InfluxDB and MQTT. See docs/dashboards.md."""
