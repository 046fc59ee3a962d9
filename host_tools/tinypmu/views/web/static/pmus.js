// The table of PMUs. Its rows are kept, so that focus and clicks survive a refresh.

import { byId, duration, fixed, html, setText } from "./draw.js";

const ROWS_IN_VIEW = 6;
const LATE_MS = 3000;
const body = byId("pmus").tBodies[0];
const rows = new Map();

function newRow(pmu, choose) {
  const labelled = (name, label) => html("td", { class: name, "data-label": label });
  const row = html(
    "tr",
    { "data-pmu": pmu },
    html("td", {}, html("button", {}, `${pmu}`)),
    html("td", { class: "station" }),
    html("td", { class: "state" }),
    labelled("number hz", "Hz"),
    labelled("number complete", "Complete"),
    labelled("number latency", "Latency"),
    labelled("clock", "Clock"),
    labelled("number of-clocks", "Clock error"),
    html("td", { class: "alarms" }, html("b", {}), html("span", {})),
  );
  row.addEventListener("click", () => choose(pmu));
  rows.set(pmu, row);
  return row;
}

function fill(row, pmu) {
  const [, station, state, hz, complete, latency, clock, error, alarms] = row.cells;
  const withUnit = (value, digits, unit, plus) => fixed(value, digits, plus) + (value == null ? "" : ` ${unit}`);
  setText(station, pmu.station);
  setText(state, pmu.state);
  setText(hz, fixed(pmu.hz, 3));
  setText(complete, pmu.complete ?? "–");
  const isLate = Math.abs(pmu.latency_ms) > LATE_MS;
  const sign = pmu.latency_ms < 0 ? "−" : "";
  setText(latency, isLate ? sign + duration(Math.abs(pmu.latency_ms) / 1000) : withUnit(pmu.latency_ms, 0, "ms"));
  setText(clock, pmu.clock ?? "–");
  setText(error, withUnit(pmu.clock_us, 1, "µs", "+"));
  setText(alarms.firstChild, pmu.alarms.map((alarm) => `⚠\ufe0e\u00a0${alarm} `).join(""));
  setText(alarms.lastChild, (pmu.alarms.length && pmu.remarks.length ? "· " : "") + pmu.remarks.join(" · "));
  state.classList.toggle("wrong", pmu.state !== "streaming");
  latency.classList.toggle("wrong", isLate);
  clock.classList.toggle("wrong", pmu.clock != null && !pmu.clock.startsWith("locked"));
}

/** If they may not all fit, the troubled come first. */
export function drawPmus(pmus, marks, choose) {
  const troubled = (pmu) => pmus.length > ROWS_IN_VIEW && pmu.alarms.length > 0;
  const wanted = [...pmus].sort((a, b) => troubled(b) - troubled(a)).map((pmu) => {
    const row = rows.get(pmu.pmu) ?? newRow(pmu.pmu, choose);
    row.className = marks.get(pmu.pmu);
    fill(row, pmu);
    return row;
  });
  if (wanted.length !== body.rows.length || wanted.some((row, index) => row !== body.rows[index])) {
    body.replaceChildren(...wanted);
  }
}
