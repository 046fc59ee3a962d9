"""The whole chain, live: a simulated grid, the firmware, serial ports and the estimator."""
