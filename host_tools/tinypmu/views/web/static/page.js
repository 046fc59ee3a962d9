// Polls the server, says how fresh its answer is, and hands it to the panels.

import { byId, duration, fixed, setText } from "./draw.js";
import { drawEvents } from "./events.js";
import { GridPanel } from "./grid.js";
import { drawPhasors, withUnit } from "./phasors.js";
import { drawPmus } from "./pmus.js";
import { drawTrends } from "./trends.js";

const POLL_MS = 250;
const RETRY_MS = 1000;
const GONE_MS = 3000;
const TIMEOUT_MS = 15000;

const grid = new GridPanel(choose);
let site = null;
let state = null;
let trend = [];
let chosen = null; // until the user picks a PMU, the page follows trouble
let answeredMs = performance.now();
let askedMs = null; // when the oldest question that has no answer yet was put

function choose(pmu) {
  chosen = pmu;
  draw();
}

function selected() {
  const pmus = state?.now.pmus ?? [];
  const troubled = pmus.find((pmu) => pmu.alarms.length && pmu.hz != null);
  return chosen ?? (troubled ?? pmus.find((pmu) => pmu.hz != null))?.pmu ?? site?.pmus[0] ?? -1;
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

async function refresh() {
  const answer = await get(`state.json?after=${state?.samples ?? 0}&pmu=${selected()}`);
  if (answer.run !== site?.run) {
    site = await get("site.json");
    [state, trend] = [null, []];
    if (!site.pmus.includes(chosen)) chosen = null;
    grid.setDrawing(site.grid);
    return refresh();
  }
  state = answer;
  for (const sample of answer.trend) {
    if (sample.time_s <= trend.at(-1)?.time_s) trend = [];
    trend.push(sample);
  }
  trend = trend.filter((sample) => sample.time_s >= trend.at(-1).time_s - site.trend_s);
}

async function poll() {
  askedMs ??= performance.now();
  try {
    await refresh();
  } catch {
    setTimeout(poll, RETRY_MS);
    return;
  }
  [answeredMs, askedMs] = [performance.now(), null];
  setTimeout(poll, document.hidden ? RETRY_MS : POLL_MS);
  draw();
}

function freshness() {
  const now = state?.now;
  const shown = now?.utc ? ` The values shown are from ${now.utc.slice(0, 19)} UTC.` : "";
  if (askedMs !== null && performance.now() - askedMs > GONE_MS) {
    const silence = duration((performance.now() - answeredMs) / 1000);
    return ["gone", "✕ No connection", `tinypmu has not answered for ${silence}; trying again.${shown}`];
  }
  switch (now?.status) {
    case "live":
      return ["live", site.is_recording ? "▶ Recording" : "● Live", ""];
    case "behind":
      return ["behind", "▲ Behind", `This page is ${duration(now.behind_s)} behind the PMUs' reports.`];
    case "delayed":
      return now.late_s > 0
        ? ["delayed", "▲ Delayed", `The reports are ${duration(now.late_s)} old when they arrive. Check the link and the clocks.`]
        : ["delayed", "▲ Misdated", `The reports are dated ${duration(-now.late_s)} ahead of this computer. Check the clocks.`];
    case "stale":
      return ["stale", "▲ Stale", `No data from the PMUs for ${duration(now.age_s)}.${shown}`];
    default:
      return ["waiting", "○ Waiting", "Waiting for the PMUs."];
  }
}

function drawStatus() {
  const [status, label, notice] = freshness();
  document.body.dataset.status = status;
  document.title = `${status === "live" ? "" : `${label} · `}${site ? `${site.title} · ` : ""}tinypmu`;
  setText(byId("status"), label);
  setText(byId("notice"), notice);
  byId("notice").hidden = !notice;
}

function drawReadouts(now, phasors) {
  const good = now.pmus.filter((pmu) => pmu.state === "streaming" && !pmu.alarms.length).length;
  const at = (bus) => (bus?.pu == null ? "" : `at bus ${bus.bus}`);
  const channels = phasors?.is_predicted ? [] : (phasors?.channels ?? []);
  const lead = channels.find((channel) => !channel.is_current) ?? channels[0];
  const [leadValue, leadUnit] = lead ? withUnit(lead).split(" ") : ["–", ""];
  const texts = {
    title: site.title,
    time: now.utc ? `${now.utc.slice(0, 21)} ${now.is_synchronised ? "UTC" : "unsynchronised"}` : "",
    frequency: fixed(now.freq_hz, 3),
    rocof: fixed(now.rocof_hz_s, 2, "+"),
    "lead-name": lead?.is_current ? "Current" : "Voltage",
    lead: leadValue,
    "lead-unit": lead ? `${leadUnit} at PMU ${phasors.pmu}` : "",
    lowest: fixed(now.grid?.lowest.pu, 3),
    "lowest-bus": at(now.grid?.lowest),
    highest: fixed(now.grid?.highest.pu, 3),
    "highest-bus": at(now.grid?.highest),
    known: fixed(now.grid?.known, 0),
    "known-of": now.grid ? `of ${now.grid.count} ${site.grid.kind === "phases" ? "nodes" : "buses"}` : "",
    unchecked: now.grid?.unchecked ? `, ${now.grid.unchecked} unchecked` : "",
    good: `${good}`,
    "good-of": `of ${now.pmus.length}`,
  };
  for (const [id, text] of Object.entries(texts)) setText(byId(id), text);
  byId("good").classList.toggle("alarm", good < now.pmus.length);
}

function draw() {
  drawStatus();
  if (!state) return;
  const now = state.now;
  const pmu = selected();
  const marks = new Map(
    now.pmus.map((row) => [row.pmu, `${row.pmu === pmu ? "selected" : ""} ${row.alarms.length ? "alarm" : ""}`.trim()]),
  );
  document.body.classList.toggle("has-grid", Boolean(site.grid));
  document.body.classList.toggle("has-clocks", trend.some((sample) => sample.us.length));
  drawReadouts(now, state.phasors);
  drawPmus(now.pmus, marks, choose);
  grid.show(now, marks);
  drawEvents(now, choose);
  // An alarm that every PMU has sets none apart.
  const areAllTroubled = now.pmus.every((row) => row.alarms.length);
  const plain = new Map(now.pmus.map((row) => [row.pmu, row.pmu === pmu ? "selected" : ""]));
  drawTrends(site, trend, areAllTroubled ? plain : marks, now.rms_units);
  drawPhasors(state.phasors);
}

new ResizeObserver(() => requestAnimationFrame(draw)).observe(document.querySelector("main"));
setInterval(drawStatus, POLL_MS);
poll();
