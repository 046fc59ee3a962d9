// The list of events. It is rebuilt only when it changes, so that it can be scrolled and selected.

import { byId, html } from "./draw.js";

let drawn = null;

function item(event, today, choose) {
  const [day, time] = event.utc.split(" ");
  const entry = html(
    "li",
    { class: `${event.is_grid ? "of-the-grid" : ""} ${event.is_ongoing ? "ongoing" : ""}` },
    html("b", {}, event.where),
    ...(event.is_ongoing ? [html("em", {}, "ongoing")] : []),
    html("time", { title: `${event.utc} UTC` }, day === today ? time.slice(0, -1) : `${day} ${time.slice(0, 8)}`),
    html("p", {}, event.text),
  );
  if (event.pmu != null) entry.addEventListener("click", () => choose(event.pmu));
  return entry;
}

export function drawEvents({ events, utc }, choose) {
  const today = utc?.slice(0, 10);
  const content = JSON.stringify([today, events]);
  if (content === drawn) return;
  drawn = content;
  byId("events").replaceChildren(...events.map((event) => item(event, today, choose)));
  byId("no-events").hidden = events.length > 0;
}
