// Elements and numbers. Text only ever enters the page as a text node, never as markup.

export const byId = (id) => document.getElementById(id);
export const remPx = () => parseFloat(getComputedStyle(document.documentElement).fontSize);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves equal text alone, so that it can be selected and is not announced again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function fixed(value, digits, plus = "") {
  if (value == null) return "–";
  const size = Math.abs(value) < 1e9 ? Math.abs(value).toFixed(digits) : Math.abs(value).toExponential(1);
  return (Number(size) === 0 ? "" : value < 0 ? "−" : plus) + size;
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds >= 172800) return `${Math.round(seconds / 86400)} days`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const overlap = (a, b) => a.x < b.x + b.w && b.x < a.x + a.w && a.y < b.y + b.h && b.y < a.y + a.h;

export function crosses(box, [a, b]) {
  const span = { x: Math.min(a.x, b.x), y: Math.min(a.y, b.y), w: Math.abs(a.x - b.x), h: Math.abs(a.y - b.y) };
  if (!overlap(box, span)) return false;
  const side = (dx, dy) => Math.sign((b.x - a.x) * (box.y + dy - a.y) - (b.y - a.y) * (box.x + dx - a.x));
  return Math.abs(side(0, 0) + side(box.w, 0) + side(0, box.h) + side(box.w, box.h)) < 4;
}

const ruler = document.createElement("canvas").getContext("2d");

/** Gives the function that measures text as the plots show it. */
export function textWidths() {
  ruler.font = `600 ${0.86 * remPx()}px ${getComputedStyle(document.body).fontFamily}`;
  return (text) => ruler.measureText(text).width;
}

export const shortened = (name, length) => (name.length > length ? `${name.slice(0, length - 1)}…` : name);
