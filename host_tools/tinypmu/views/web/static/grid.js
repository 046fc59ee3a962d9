// The grid. A marker's shape says whether its voltage is in the band; its colour says how far from 1 pu.

import { byId, clamp, fixed, html, remPx, setText, shortened, svg, textWidths } from "./draw.js";
import { placeLabels } from "./labels.js";

const BAND_PU = 0.05;
const FULL_COLOUR_PU = 0.09;
const MAX_ZOOM = 16;
const MAX_STRETCH = 1.8;
const PHASES = { 1: "a", 2: "b", 3: "c" };

const offPu = (bus) => (bus.pu == null ? -1 : Math.abs(bus.pu - 1));
const worst = (buses) => buses.reduce((a, b) => (offPu(b) > offPu(a) ? b : a), { pu: null });
const phaseOf = ({ bus }) => PHASES[bus.split(".").at(-1)] ?? bus.split(".").at(-1);

function marker(pu, x, y, r) {
  if (pu == null) return svg("circle", { class: "bus unknown", cx: x, cy: y, r: 0.75 * r });
  const up = Math.sign(pu - 1) * r;
  const shape =
    Math.abs(pu - 1) > BAND_PU + 1e-9
      ? svg("path", { class: "bus", d: `M${x} ${y - 1.35 * up}l${1.25 * r} ${2.1 * up}h${-2.5 * r}z` })
      : svg("circle", { class: "bus", cx: x, cy: y, r });
  const percent = Math.round(100 * Math.min(Math.abs(pu - 1) / FULL_COLOUR_PU, 1));
  shape.style.fill = `color-mix(in oklab, var(${pu < 1 ? "--low" : "--high"}) ${percent}%, var(--level))`;
  return shape;
}

const frame = (x, y, r, mark) =>
  svg("rect", { class: `pmu ${mark}`, x: x - r, y: y - r, width: 2 * r, height: 2 * r, rx: r / 4 });

const hole = (x, y, r) => svg("circle", { class: "unchecked", cx: x, cy: y, r: 0.4 * r });

/** A line with a break in its middle, as a switch that stands open. */
function broken(a, b, size) {
  const length = Math.hypot(b.x - a.x, b.y - a.y);
  const [half, gap] = [length / 2, Math.min(1.3 * size, length / 5)];
  return svg("path", {
    class: "branch open",
    d: `M0 0H${half - gap}l${1.7 * gap} ${-1.2 * gap}M${half + gap} 0H${length}`,
    transform: `translate(${a.x} ${a.y}) rotate(${(Math.atan2(b.y - a.y, b.x - a.x) * 180) / Math.PI})`,
  });
}

function detail(bus, meanings) {
  if (bus.pu == null) return `Bus ${bus.bus}: unobservable`;
  const magnitude = `${fixed(bus.pu, 4)} ± ${fixed(bus.sigma_pu, 4)} pu`;
  const flags = bus.flags.map((word) => `\n  ${word}${meanings[word] ? `: ${meanings[word]}` : ""}`);
  return `Bus ${bus.bus}: ${magnitude}, ${fixed(bus.deg, 3)} ± ${fixed(bus.sigma_deg, 3)}°${flags.join("")}`;
}

export class GridPanel {
  #plot = byId("grid");
  #drawing = null;
  #view = { zoom: 1, x: 0, y: 0 };
  #arrangedFor = "";
  #spots = [];
  #pointed = null;
  #shown = null;

  constructor(choose) {
    const item = (shape, text) => html("li", {}, svg("svg", { viewBox: "-9 -9 18 18" }, ...[shape].flat()), text);
    byId("legend").append(
      item(marker(0.92, 0, 0, 6), `under ${1 - BAND_PU} pu`),
      item(marker(1, 0, 0, 6), "within"),
      item(marker(1.08, 0, 0, 6), `over ${1 + BAND_PU} pu`),
      item([marker(1, 0, 0, 6), hole(0, 0, 6)], "unchecked"),
      item(marker(null, 0, 0, 6), "unobservable"),
      item(frame(0, 0, 7, ""), "PMU"),
      item(frame(0, 0, 7, "alarm"), "alarm"),
    );
    byId("zoom-in").onclick = () => this.#zoom(2);
    byId("zoom-out").onclick = () => this.#zoom(0.5);
    this.#plot.onpointermove = (event) => {
      if (event.buttons && this.#view.zoom > 1) this.#move(event.movementX, event.movementY);
      else this.#point(event);
    };
    this.#plot.onpointerleave = (event) => event.pointerType === "mouse" && this.#point(null);
    this.#plot.onpointerdown = (event) => {
      this.#point(event);
      if (this.#pointed?.pmus.length) choose(this.#pointed.pmus[0]);
    };
  }

  setDrawing(drawing) {
    [this.#drawing, this.#arrangedFor, this.#pointed, this.#shown] = [drawing, "", null, null];
    this.#view = { zoom: 1, x: 0, y: 0 };
  }

  show(now, marks) {
    this.#shown = { now, marks };
    this.#draw();
  }

  #zoom(factor) {
    const { zoom, x, y } = this.#view;
    this.#view = { zoom: zoom * factor, x: x * factor, y: y * factor };
    this.#move(0, 0);
  }

  #move(dx, dy) {
    const { width, height } = this.#plot.getBoundingClientRect();
    const view = this.#view;
    const reach = (view.zoom - 1) / 2;
    view.x = clamp(view.x + dx, -reach * width, reach * width);
    view.y = clamp(view.y + dy, -reach * height, reach * height);
    this.#draw();
  }

  #point(event) {
    const { left, top } = this.#plot.getBoundingClientRect();
    const distance = (spot) => Math.hypot(spot.x + left - event.clientX, spot.y + top - event.clientY);
    const near = event ? this.#spots.filter((spot) => distance(spot) < 2 * remPx()) : [];
    const pointed = near.sort((a, b) => distance(a) - distance(b))[0] ?? null;
    if (pointed?.index === this.#pointed?.index) return;
    this.#pointed = pointed;
    this.#draw();
  }

  /** A label's lines at each level of detail, the fullest first. */
  #texts(spot, buses) {
    const { kind, places } = this.#drawing;
    const bus = worst(buses);
    const name = shortened(kind === "areas" ? (bus.bus ?? "") : places[spot.index].name, 12);
    const title = spot.pmus.length && kind !== "areas" ? `${name} · PMU ${spot.pmus[0]}` : name;
    const values =
      kind === "phases"
        ? buses.map((node) => `${phaseOf(node)} ${fixed(node.pu, 3)}`).sort()
        : [bus.pu == null ? "" : bus.pu === 0 ? "dead" : `${fixed(bus.pu, 3)} ∠${fixed(bus.deg, 1)}°`];
    const brief = bus.pu == null ? "" : fixed(bus.pu, 3);
    return [[title, ...values], [name, brief], [name]].slice(spot.leastLevel);
  }

  /** Labels are placed for the widest values, so that they stand still while the values change. */
  #arrange(width, height) {
    const { places, branches, pmus } = this.#drawing;
    const [rem, widthOf, view] = [remPx(), textWidths(), this.#view];
    const [across, down] = width >= height ? ["x", "y"] : ["y", "x"];
    const extent = (key, room) => {
      const values = places.map((place) => place[key]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      return { middle: (low + high) / 2, scale: Math.min(room / (high - low), 12 * rem) };
    };
    const margin = places.length > 60 ? 3 * rem : 6 * rem;
    const [x, y] = [extent(across, width - 1.4 * margin), extent(down, height - margin)];
    const scaleX = view.zoom * Math.min(x.scale, MAX_STRETCH * y.scale);
    const scaleY = view.zoom * Math.min(y.scale, MAX_STRETCH * x.scale);
    const room = (view.zoom * Math.sqrt((width * height) / places.length)) / rem;
    const size = clamp(0.075 * room, 0.25, 0.5) * rem;
    const namesPmuBuses = this.#drawing.kind !== "areas" && Object.keys(pmus).length <= 40;

    this.#spots = places.map((place, index) => ({
      index,
      size,
      x: width / 2 + view.x + (place[across] - x.middle) * scaleX,
      y: height / 2 + view.y + (place[down] - y.middle) * scaleY,
      pmus: [],
    }));
    for (const [pmu, index] of Object.entries(pmus)) this.#spots[index].pmus.push(Number(pmu));
    for (const spot of this.#spots) {
      const widest = { bus: "00000", pu: 1, deg: -88.8 };
      const count = this.#drawing.kind === "phases" ? places[spot.index].size : 1;
      spot.radius = size * (spot.pmus.length ? 1.75 : 1.2);
      spot.leastLevel = room > 7.5 ? 0 : room > 4.2 ? 1 : 2;
      spot.sizes = this.#texts(spot, Array(count).fill(count > 1 ? { ...widest, bus: "0" } : widest)).map((lines) => ({
        w: Math.max(...lines.map(widthOf)),
        h: lines.length * rem,
      }));
      if (room < 3.2 && !(spot.pmus.length && namesPmuBuses)) spot.sizes = [];
    }
    const inView = this.#spots.filter((spot) => spot.x > 0 && spot.x < width && spot.y > 0 && spot.y < height);
    placeLabels(
      inView.sort((a, b) => b.pmus.length - a.pmus.length),
      branches.map(([from, to]) => [this.#spots[from], this.#spots[to]]),
      { width, height },
      [{ x: width - 4.5 * rem, y: 0, w: 4.5 * rem, h: 2.2 * rem }],
    );
  }

  #label(spot, buses, mark, rem) {
    const { x, y, w, dx, level } = spot.label;
    const at = { x: x + (w * (1 - dx)) / 2, "text-anchor": ["end", "middle", "start"][dx + 1] };
    const emphasis = spot.pmus.length && this.#drawing.kind !== "areas" ? mark || "strong" : "";
    const lines = this.#texts(spot, buses)[level].map((text, line) =>
      svg("text", { ...at, y: y + (line + 0.8) * rem, class: line ? "value" : emphasis }, text),
    );
    return svg("g", { "data-place": this.#drawing.places[spot.index].name }, ...lines);
  }

  #draw() {
    if (!this.#drawing || !this.#shown) return;
    const { now, marks } = this.#shown;
    const { kind, places, branches } = this.#drawing;
    const { width, height } = this.#plot.getBoundingClientRect();
    const rem = remPx();
    const arrangement = JSON.stringify([width, height, rem, this.#view]);
    if (arrangement !== this.#arrangedFor) this.#arrange(width, height);
    this.#arrangedFor = arrangement;

    const busesAt = (index) => now.grid?.places[index] ?? [];
    const changes = new Map(now.grid?.changed.map(({ ends, words }) => [`${ends}`, words]));
    const unlisted = now.grid?.changed.filter(({ ends }) => !branches.some(([from, to]) => `${[from, to]}` === `${ends}`));
    const [markers, labels] = [[], []];
    const wires = [...branches, ...(unlisted ?? []).map(({ ends }) => [...ends, 1])].map(([from, to, circuits]) => {
      const [a, b] = [this.#spots[from], this.#spots[to]].sort((one, other) => one.x - other.x);
      const words = changes.get(`${[from, to]}`);
      const isOpen = words?.open >= circuits;
      if (words) {
        const text = Object.keys(words).map((word) => (word === "open" && !isOpen ? "partly open" : word));
        const slope = Math.atan2(b.y - a.y, b.x - a.x);
        const [x, y] = [(a.x + b.x) / 2 - 0.7 * rem * Math.sin(slope), (a.y + b.y) / 2 + 0.8 * rem * Math.cos(slope)];
        const at = { x, y, dy: "0.35em", "text-anchor": slope > 0.3 ? "end" : slope < -0.3 ? "start" : "middle" };
        labels.push(svg("text", { ...at, class: isOpen ? "open" : "alarm" }, text.join(", ")));
      }
      if (isOpen) return broken(a, b, a.size);
      const isKnown = worst(busesAt(from)).pu != null && worst(busesAt(to)).pu != null;
      return svg("path", {
        class: words ? "branch changed" : isKnown ? "branch" : "branch unknown",
        d: `M${a.x} ${a.y}L${b.x} ${b.y}`,
        "stroke-width": (a.size / 7) * (0.6 + 0.9 * (kind === "areas" ? 1 : Math.min(circuits, 3))),
      });
    });
    for (const spot of this.#spots) {
      const mark = spot.pmus.map((pmu) => marks.get(pmu)).join(" ").trim();
      if (spot.pmus.length) markers.push(frame(spot.x, spot.y, spot.radius, mark));
      markers.push(marker(worst(busesAt(spot.index)).pu, spot.x, spot.y, spot.size));
      if (busesAt(spot.index).some((bus) => bus.is_unchecked)) markers.push(hole(spot.x, spot.y, spot.size));
      if (spot.label) labels.push(this.#label(spot, busesAt(spot.index), mark, rem));
    }
    const pointed = this.#spots[this.#pointed?.index];
    const details = pointed ? busesAt(pointed.index).map((bus) => detail(bus, now.grid.meanings)).sort() : [];
    if (pointed) {
      markers.push(svg("circle", { class: "pointed", cx: pointed.x, cy: pointed.y, r: 1.7 * pointed.radius }));
      if (kind === "areas") details.unshift(`Of ${places[pointed.index].size} here, the furthest from 1 pu:`);
      if (pointed.pmus.length) details.push(shortened(`PMU ${pointed.pmus.join(", ")}`, 60));
    }
    this.#plot.replaceChildren(...wires, ...markers, ...labels);
    byId("bus-detail").replaceChildren(...(details.length ? [html("span", {}, details.join("\n"))] : []));

    const notes = {
      buses: `pu, and degrees from ${now.reference ?? "the slack bus"}`,
      phases: "pu; a marker shows the phase furthest from 1 pu",
      areas: `pu; ${places.length} areas, each showing its bus furthest from 1 pu`,
    };
    setText(byId("grid-note"), notes[kind] + (this.#spots[0].leastLevel ? "; point or zoom for more" : ""));
    this.#plot.classList.toggle("zoomed", this.#view.zoom > 1);
    byId("zoom-in").disabled = this.#view.zoom >= MAX_ZOOM;
    byId("zoom-out").disabled = this.#view.zoom <= 1;
  }
}
