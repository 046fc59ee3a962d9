// One PMU's phasors as measured. Voltages and currents each have their own scale.

import { byId, fixed, html, overlap, remPx, setText, shortened, svg, textWidths } from "./draw.js";

const CURRENT_RADIUS = 0.8;

function withUnit({ rms, unit }) {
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
  const [labels, taken] = [[], []];
  function label(text, name, lengths, deg) {
    const [w, h] = [widthOf(text), 0.95 * rem];
    for (const length of lengths) {
      const { x, y } = at(length, deg);
      const box = { x: Math.min(Math.max(x - w / 2, 0), width - w), y: y - h / 2, w, h };
      if (taken.some((other) => overlap(box, other))) continue;
      taken.push(box);
      return labels.push(svg("text", { class: name, x: box.x, y, dy: "0.35em" }, text));
    }
  }

  for (const channel of channels.filter(({ deg, rms }) => deg != null && rms > 0)) {
    const alike = channels.filter((other) => other.is_current === channel.is_current);
    const share = channel.rms / Math.max(...alike.map((other) => other.rms));
    const length = share * radius * (channel.is_current ? CURRENT_RADIUS : 1);
    const head = Math.min(0.6 * rem, length);
    parts.push(
      svg(
        "g",
        { class: `phasor ${channel.is_current ? "current" : ""}`, transform: turned(channel.deg) },
        svg("line", { x2: length - head }),
        svg("path", { d: `M${length} 0l${-head} ${head / 2.4}v${-head / 1.2}z`, stroke: "none" }),
      ),
    );
    const lengths = [0.9, 1.9].map((gap) => Math.min(length + gap * rem, radius + 0.9 * rem));
    label(shortened(channel.name, 8), channel.is_current ? "strong" : "selected", lengths, channel.deg);
  }
  for (const deg of [0, 90, -90]) label(`${fixed(deg, 0)}°`, "", [radius + 0.75 * rem], deg);
  plot.replaceChildren(...parts, ...labels);
}

export function drawPhasors(phasors, reference) {
  if (!phasors) return;
  const { pmu, channels, more } = phasors;
  setText(byId("phasor-title"), `Phasors of PMU ${pmu}`);
  setText(byId("phasor-note"), channels.length ? `as measured, RMS, from ${reference}` : "no valid report");
  byId("channels").replaceChildren(
    ...channels.map((channel) =>
      html(
        "tr",
        {},
        html("td", {}, channel.name, html("small", {}, channel.to ? ` to ${channel.to}` : "")),
        html("td", { class: "number" }, withUnit(channel)),
        html("td", { class: "number" }, channel.deg == null ? "–" : `${fixed(channel.deg, 2)}°`),
      ),
    ),
    ...(more ? [html("tr", {}, html("td", { colspan: 3 }, html("small", {}, `and ${more} more`)))] : []),
  );
  drawDiagram(channels);
}
