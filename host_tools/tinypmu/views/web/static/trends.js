// The last minute of each PMU. Lines are named at their ends; the selected and the troubled stand out.

import { byId, clamp, fixed, remPx, setText, svg } from "./draw.js";

const LONGEST_STEP_S = 2.5;
const SPAN_STEP_S = 20; // the time axis grows by this much until it is full
const FULLY_DRAWN = 16; // with more PMUs than this, the plain lines skip samples
const SAME_GRID_HZ = 2; // unless it is selected, one wild PMU must not flatten the others

function axis(low, high, leastSpan, tickCount) {
  const margin = Math.max((leastSpan - (high - low)) / 2, 0.08 * (high - low), 1e-6 * Math.abs(high));
  [low, high] = [low - margin, high + margin];
  const rough = (high - low) / tickCount;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.85);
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

function drawTrend(key, samples, site, marks, { spanS, leastSpan, longestJump = Infinity, counts = () => true }) {
  const plot = byId(`trend-${key}`);
  const { width, height } = plot.getBoundingClientRect();
  const rem = remPx();
  const right = width - (1.2 + 0.5 * `${Math.max(...site.pmus)}`.length) * rem;
  const [left, top, bottom] = [3.4 * rem, 0.5 * rem, height - 1.3 * rem];
  const selected = site.pmus.findIndex((pmu) => marks.get(pmu).includes("selected"));
  let [low, high] = [Infinity, -Infinity];
  for (const sample of samples) {
    sample[key].forEach((value, index) => {
      if (value == null || !(index === selected || counts(value, sample))) return;
      [low, high] = [Math.min(low, value), Math.max(high, value)];
    });
  }
  if (low > high || bottom <= top) return plot.replaceChildren();

  const scale = axis(low, high, leastSpan, clamp((bottom - top) / (2 * rem), 3, 6));
  const endS = samples.at(-1).time_s;
  const x = (timeS) => right - ((endS - timeS) / spanS) * (right - left);
  const y = (value) => bottom - ((value - scale.low) / (scale.high - scale.low)) * (bottom - top);
  const parts = scale.ticks.flatMap((tick) => [
    svg("path", { class: "rule", d: `M${left} ${y(tick)}H${right}` }),
    svg("text", { x: left - 0.4 * rem, y: y(tick), dy: "0.35em", "text-anchor": "end" }, fixed(tick, scale.digits)),
  ]);
  for (let agoS = 0; agoS <= spanS; agoS += spanS / 4) {
    const at = { x: x(endS - agoS), y: height - 0.2 * rem, "text-anchor": "middle" };
    parts.push(svg("path", { class: "rule", d: `M${at.x} ${top}V${bottom}` }), svg("text", at, `${fixed(-agoS, 0)} s`));
  }

  const stride = Math.min(Math.ceil(site.pmus.length / FULLY_DRAWN), 20);
  const rank = (mark) => 2 * mark.includes("selected") + mark.includes("alarm");
  const series = site.pmus.map((pmu, index) => ({ pmu, index, mark: marks.get(pmu) }));
  const [lines, ends] = [[], []];
  for (const { pmu, index, mark } of series.sort((a, b) => rank(b.mark) - rank(a.mark))) {
    const leastStepS = mark && lines.length < FULLY_DRAWN ? 0 : (stride - 1) / 10;
    let [path, last, lastS] = ["", null, -Infinity];
    for (const { time_s: timeS, [key]: values } of samples) {
      const value = values[index];
      if (value == null || value < scale.low || value > scale.high) continue;
      if (Math.floor(timeS / leastStepS) === Math.floor(lastS / leastStepS) && leastStepS) continue;
      const isJoined = timeS - lastS < LONGEST_STEP_S + leastStepS && Math.abs(value - last) < longestJump;
      path += `${isJoined ? "L" : "M"}${x(timeS).toFixed(1)} ${y(value).toFixed(1)}`;
      [last, lastS] = [value, timeS];
    }
    lines.unshift(svg("path", { class: `series ${mark}`, "data-pmu": pmu, d: path }));
    if (endS - lastS < LONGEST_STEP_S + leastStepS) ends.push({ pmu, mark, y: y(last) });
  }
  plot.replaceChildren(...parts, ...lines, ...names(ends, right, top, bottom, rem));
}

export function drawTrends(site, trend, marks) {
  const reference = trend.at(-1)?.reference;
  const kind = site.grid ? "estimated" : "measured";
  setText(byId("angle-note"), reference ? `degrees from ${reference}, ${kind}` : "degrees");
  byId("clock-figure").hidden = !document.body.classList.contains("has-clocks");
  const filledS = trend.length ? trend.at(-1).time_s - trend[0].time_s : 0;
  const spanS = clamp(Math.ceil(filledS / SPAN_STEP_S) * SPAN_STEP_S, SPAN_STEP_S, site.trend_s);
  const counts = (hz, sample) => Math.abs(hz - (sample.median_hz ?? hz)) < SAME_GRID_HZ;
  drawTrend("hz", trend, site, marks, { spanS, leastSpan: 0.02, counts });
  const comparable = trend.filter((sample) => sample.reference === reference);
  drawTrend("deg", comparable, site, marks, { spanS, leastSpan: 0.2, longestJump: 180 });
  drawTrend("us", trend, site, marks, { spanS, leastSpan: 4 });
}
