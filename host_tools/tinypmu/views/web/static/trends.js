// The last minute of each PMU. Lines are named at their ends; the selected and the troubled stand out.

import { byId, clamp, fixed, remPx, setText, svg } from "./draw.js";

const LONGEST_STEP_S = 2.5;
const SPAN_STEP_S = 20; // the time axis grows by this much until it is full
const FULLY_DRAWN = 16; // with more PMUs than this, the plain lines skip samples
const LEAST_ERROR_US = 1;
const SPIKE_HZ = 0.05; // an angle jump throws one sample far out, which must not set the scale
const SAME_GRID_HZ = 2; // unless it is selected, one wild PMU must not flatten the others

function axis(low, high, leastSpan, tickCount) {
  const margin = Math.max((leastSpan - (high - low)) / 2, 0.08 * (high - low), 1e-6 * Math.abs(high));
  [low, high] = [low - margin, high + margin];
  const rough = (high - low) / tickCount;
  const power = 10 ** Math.floor(Math.log10(rough));
  const steps = [0.5, 1, 2, 5, 10].map((factor) => factor * power);
  const nearest = steps.findIndex((each) => each >= rough * 0.85);
  const hasTwoTicks = Math.floor(high / steps[nearest]) > Math.ceil(low / steps[nearest]);
  const step = steps[hasTwoTicks ? nearest : nearest - 1];
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
  return { low, high, ticks, digits: Math.max(0, -Math.floor(Math.log10(step) + 1e-9)) };
}

/** Names lines at their ends, moved apart just enough to be read. If not all fit, the marked ones. */
function names(ends, right, top, bottom, rem) {
  const pitch = 0.9 * rem;
  const room = Math.floor((bottom - top) / pitch) + 1;
  const named = (ends.length > room ? ends.filter((end) => end.mark).slice(0, room) : ends).sort((a, b) => a.y - b.y);
  const ys = named.map((end) => end.y);
  for (let k = 1; k < ys.length; k++) ys[k] = Math.max(ys[k], ys[k - 1] + pitch);
  for (let k = ys.length - 1; k >= 0; k--) ys[k] = Math.min(ys[k], (ys[k + 1] ?? bottom + pitch) - pitch);
  return named.flatMap(({ pmu, mark, y }, k) => [
    svg("path", { class: `leader ${mark}`, d: `M${right + 2} ${y}L${right + 0.8 * rem} ${ys[k]}` }),
    svg("text", { class: mark, x: right + rem, y: ys[k], dy: "0.35em" }, `${pmu}`),
  ]);
}

/** A line through one value of each sample. `leastStepS` thins it out, and a point without a value breaks it. */
function line(points, x, y, leastStepS, longestJump) {
  let [path, last, lastS] = ["", null, -Infinity];
  for (const [timeS, value] of points) {
    if (value == null) {
      lastS = -Infinity;
      continue;
    }
    if (leastStepS && Math.floor(timeS / leastStepS) === Math.floor(lastS / leastStepS)) continue;
    const isJoined = timeS - lastS < LONGEST_STEP_S + leastStepS && Math.abs(value - last) < longestJump;
    path += `${isJoined ? "L" : "M"}${x(timeS).toFixed(1)} ${y(value).toFixed(1)}`;
    [last, lastS] = [value, timeS];
  }
  return path;
}

/** A band between the lowest and the highest value. Thinning it out keeps the extremes. */
function band(points, x, y, leastStepS) {
  const runs = [];
  let last = null;
  for (const [timeS, range] of points) {
    if (!range) {
      last = null;
      continue;
    }
    const [low, high] = range;
    if (last && leastStepS && Math.floor(timeS / leastStepS) === Math.floor(last.timeS / leastStepS)) {
      Object.assign(last, { low: Math.min(last.low, low), high: Math.max(last.high, high) });
      continue;
    }
    if (!last || timeS - last.timeS >= LONGEST_STEP_S + leastStepS) runs.push([]);
    runs.at(-1).push((last = { timeS, low, high }));
  }
  const edge = (run, side) => run.map((point) => `${x(point.timeS).toFixed(1)} ${y(point[side]).toFixed(1)}`).join("L");
  return runs.map((run) => `M${edge(run, "low")}L${edge(run.reverse(), "high")}z`).join("");
}

function drawTrend(key, samples, site, marks, options) {
  const { spanS, leastSpan, hasTimes, longestJump = Infinity, counts = () => true, shows = () => true, per = 1 } = options;
  const isSpike = (at, index) => {
    const [before, value, after] = [at - 1, at, at + 1].map((each) => samples[each]?.[key][index]);
    const steps = [before, after].map((other) => value - (other ?? before ?? value));
    return Math.min(...steps) > options.spike || Math.max(...steps) < -options.spike;
  };
  const plot = byId(`trend-${key}`);
  const { width, height } = plot.getBoundingClientRect();
  const rem = remPx();
  const right = width - (1.2 + 0.5 * `${Math.max(...site.pmus)}`.length) * rem;
  const [left, top, bottom] = [3.4 * rem, 0.5 * rem, height - (hasTimes ? 1.3 : 0.5) * rem];
  const series = site.pmus.map((pmu, index) => ({ pmu, index, mark: marks.get(pmu) })).filter(({ index }) => shows(index));
  let [low, high] = [Infinity, -Infinity];
  for (const { index, mark } of series) {
    const isSelected = mark.includes("selected");
    samples.forEach((sample, at) => {
      const value = sample[key][index];
      if (value == null || !(isSelected || counts(value, sample))) return;
      if (options.spike && (value < low || value > high) && isSpike(at, index)) return;
      [low, high] = [Math.min(low, value[0] ?? value), Math.max(high, value[1] ?? value)];
    });
  }
  if (low > high || bottom <= top) return plot.replaceChildren();

  const scale = axis(low / per, high / per, leastSpan / per, clamp((bottom - top) / (2 * rem), 3, 6));
  const endS = samples.at(-1).time_s;
  const x = (timeS) => right - ((endS - timeS) / spanS) * (right - left);
  const y = (value) => bottom - ((value / per - scale.low) / (scale.high - scale.low)) * (bottom - top);
  const parts = scale.ticks.flatMap((tick) => [
    svg("path", { class: "rule", d: `M${left} ${y(tick * per)}H${right}` }),
    svg("text", { x: left - 0.4 * rem, y: y(tick * per), dy: "0.35em", "text-anchor": "end" }, fixed(tick, scale.digits)),
  ]);
  for (let agoS = 0; agoS <= spanS; agoS += spanS / 4) {
    const at = { x: x(endS - agoS), y: height - 0.2 * rem, "text-anchor": "middle" };
    parts.push(svg("path", { class: "rule", d: `M${at.x} ${top}V${bottom}` }));
    if (hasTimes) parts.push(svg("text", at, `${fixed(-agoS, 0)} s`));
  }

  const stride = Math.min(Math.ceil(series.length / FULLY_DRAWN), 20);
  const rank = (mark) => 2 * mark.includes("selected") + mark.includes("alarm");
  /** Of what lies off the scale, a spike is drawn to its edge. */
  function inView(value, at, index) {
    if (value == null || !(value < scale.low || value > scale.high)) return value;
    return isSpike(at, index) ? clamp(value, scale.low, scale.high) : null;
  }
  const [lines, ends] = [[], []];
  for (const { pmu, index, mark } of series.sort((a, b) => rank(b.mark) - rank(a.mark))) {
    const leastStepS = mark && lines.length < FULLY_DRAWN ? 0 : (stride - 1) / 10;
    const points = samples
      .map((sample, at) => [sample.time_s, inView(sample[key][index], at, index)])
      .filter(([, value], at) => value != null || samples[at].unusable.includes(pmu));
    const [lastS, last] = points.findLast(([, value]) => value != null) ?? [];
    const [name, draw] = Array.isArray(last) ? ["series band", band] : ["series", line];
    lines.unshift(svg("path", { class: `${name} ${mark}`, "data-pmu": pmu, d: draw(points, x, y, leastStepS, longestJump) }));
    if (endS - lastS < LONGEST_STEP_S) ends.push({ pmu, mark, y: y(last[0] ?? last) });
  }
  plot.replaceChildren(...parts, ...lines, ...names(ends, right, top, bottom, rem));
}

/** A socket and a substation cannot share an axis, so only the PMUs at the selected one's level are drawn. */
function drawMagnitudes(site, trend, marks, units, spanS) {
  const levels = site.pmus.map((_, index) => trend.reduce((most, { rms }) => Math.max(most, rms[index]?.[1] ?? 0), 0));
  const selected = site.pmus.findIndex((pmu) => marks.get(pmu).includes("selected"));
  const lead = levels[selected] ? selected : levels.indexOf(Math.max(...levels));
  const [unit, level] = [units[lead], levels[lead]];
  const shows = (index) => units[index] === unit && (unit !== "V" || Math.abs(Math.log2(levels[index] / level)) < 1);
  const per = unit !== "pu" && level >= 1000 ? 1000 : 1;
  const some = levels.some((other, index) => other && !shows(index)) ? `, at PMU ${site.pmus[lead]}'s level` : "";
  setText(byId("rms-title"), unit === "A" ? "Current" : "Voltage");
  setText(byId("rms-note"), `${per > 1 ? "k" : ""}${unit}, lowest to highest${some}`);
  drawTrend("rms", trend, site, marks, { spanS, leastSpan: 0.02 * (level || 1), shows, per });
}

export function drawTrends(site, trend, marks, units) {
  const reference = trend.at(-1)?.reference;
  const kind = site.grid ? "estimated" : "measured";
  // A plot of zeros would only take room from the others.
  const hasClocks = trend.some(({ us }) => us.some((each) => Math.abs(each) >= LEAST_ERROR_US));
  const hasAngles = trend.some(({ deg }) => deg.some(Boolean));
  setText(byId("angle-note"), reference ? `degrees from ${reference}, ${kind}` : "degrees");
  byId("angle-figure").hidden = !hasAngles;
  byId("clock-figure").hidden = !hasClocks;
  const filledS = trend.length ? trend.at(-1).time_s - trend[0].time_s : 0;
  const spanS = clamp(Math.ceil(filledS / SPAN_STEP_S) * SPAN_STEP_S, SPAN_STEP_S, site.trend_s);
  const counts = (hz, sample) => Math.abs(hz - (sample.median_hz ?? hz)) < SAME_GRID_HZ;
  drawMagnitudes(site, trend, marks, units, spanS);
  drawTrend("hz", trend, site, marks, { spanS, leastSpan: 0.02, counts, spike: SPIKE_HZ, hasTimes: !hasAngles && !hasClocks });
  const comparable = trend.filter((sample) => sample.reference === reference);
  drawTrend("deg", comparable, site, marks, { spanS, leastSpan: 0.2, longestJump: 180, hasTimes: !hasClocks });
  drawTrend("us", trend, site, marks, { spanS, leastSpan: 4, hasTimes: true });
}
