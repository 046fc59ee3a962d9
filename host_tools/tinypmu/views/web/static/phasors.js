// One PMU's channels as measured. Voltages and currents each have their own scale.

import { byId, clamp, crosses, fixed, html, overlap, remPx, setText, shortened, svg, textWidths } from "./draw.js";

const CURRENT_RADIUS = 0.8;
// From an arrow's tip, along it and across it, the best first.
const LABEL_OFFSETS_REM = [[0.8, 0], [1.3, 0], [1, -0.7], [1, 0.7], [0, -1.1], [0, 1.1], [2, 0], [0, -2], [0, 2]];

export function withUnit({ rms, unit }) {
  if (unit === "pu") return `${fixed(rms, 4)} pu`;
  const [value, prefix] = rms >= 1000 ? [rms / 1000, "k"] : [rms, ""];
  return `${fixed(value, value >= 100 ? 1 : value >= 10 ? 2 : 3)} ${prefix}${unit}`;
}

function drawDiagram(channels) {
  const plot = byId("phasors");
  const { width, height } = plot.getBoundingClientRect();
  const [rem, widthOf] = [remPx(), textWidths()];
  const radius = Math.max(Math.min(width, height) / 2 - 1.3 * rem, 1);
  const at = (length, deg) => ({
    x: width / 2 + length * Math.cos((deg * Math.PI) / 180),
    y: height / 2 - length * Math.sin((deg * Math.PI) / 180),
  });
  const turned = (deg) => `translate(${width / 2} ${height / 2}) rotate(${-deg})`;
  const parts = [radius, radius / 2].map((r) => svg("circle", { class: "rule", r, transform: turned(0) }));
  for (let deg = 0; deg < 180; deg += 30) {
    parts.push(svg("path", { class: "rule", d: `M${-radius} 0H${radius}`, transform: turned(deg) }));
  }
  function lengthOf({ rms, is_current: isCurrent }) {
    const alike = channels.filter((other) => other.is_current === isCurrent).map((other) => other.rms);
    return (rms / Math.max(...alike)) * radius * (isCurrent ? CURRENT_RADIUS : 1);
  }
  const arrows = channels
    .filter(({ deg, rms }) => deg != null && rms > 0)
    .map((channel) => ({ ...channel, length: lengthOf(channel) }))
    .sort((a, b) => b.length - a.length);
  const shafts = arrows.map(({ length, deg }) => [at(0, 0), at(length, deg)]);

  const [labels, taken] = [[], []];
  function label(text, name, spots) {
    const [w, h] = [widthOf(text), 0.9 * rem];
    const box = spots
      .map(({ x, y }) => ({ x: clamp(x - w / 2, 0, width - w), y: y - h / 2, w, h }))
      .find((box) => !taken.some((other) => overlap(box, other)) && !shafts.some((shaft) => crosses(box, shaft)));
    if (!box) return;
    taken.push(box);
    labels.push(svg("text", { class: name, x: box.x, y: box.y + h / 2, dy: "0.35em" }, text));
  }

  for (const { name, length, deg, is_current: isCurrent } of arrows) {
    const head = Math.min(0.6 * rem, length);
    parts.push(
      svg(
        "g",
        { class: `phasor ${isCurrent ? "current" : ""}`, transform: turned(deg) },
        svg("line", { x2: length - head }),
        svg("path", { d: `M${length} 0l${-head} ${head / 2.4}v${-head / 1.2}z`, stroke: "none" }),
      ),
    );
    const spots = LABEL_OFFSETS_REM.map(([along, across]) => {
      const [x, y] = [length + along * rem, across * rem];
      return at(Math.hypot(x, y), deg + (Math.atan2(y, x) * 180) / Math.PI);
    });
    label(shortened(name, 8), isCurrent ? "strong" : "selected", spots);
  }
  for (const deg of [0, 90, -90]) label(`${fixed(deg, 0)}°`, "", [at(radius + 0.75 * rem, deg)]);
  plot.replaceChildren(...parts, ...labels);
}

const cell = (text) => html("td", { class: "number" }, text);
const plain = (value) => (value == null ? "–" : `${value}`.replace(/^-/, "−"));

export function drawPhasors(phasors) {
  if (!phasors) return;
  const { pmu, reference, channels, analogs, digitals, more, is_predicted: isPredicted } = phasors;
  const note = `${isPredicted ? "predicted, not measured" : "as measured"}, RMS, from ${reference}`;
  setText(byId("phasor-title"), `PMU ${pmu}`);
  setText(byId("phasor-note"), reference ? note : "no valid report");
  byId("phasor-panel").classList.toggle("predicted", Boolean(isPredicted));
  byId("channels").replaceChildren(
    ...channels.map((channel) =>
      html(
        "tr",
        {},
        html("td", {}, channel.name, html("small", {}, channel.to ? ` to ${channel.to}` : "")),
        cell(withUnit(channel)),
        cell(channel.deg == null ? "–" : `${fixed(channel.deg, 2)}°`),
      ),
    ),
    ...(more ? [html("tr", {}, html("td", { colspan: 3 }, html("small", {}, `and ${more} more channels`)))] : []),
  );
  byId("analogs").replaceChildren(...analogs.map(([name, value]) => html("tr", {}, html("td", {}, name), cell(plain(value)))));
  byId("digitals").replaceChildren(
    ...digitals.map(([name, isSet]) => html("li", { class: isSet ? "set" : "" }, html("span", {}, name), html("b", {}, `${+isSet}`))),
  );
  drawDiagram(channels);
}
