// Two plain lists beside the tree: what has changed, and the vehicles that a search has found.

import { dated } from "./age.js";
import { element, link } from "./dom.js";

// An unchanged list is left as it is, so that the keyboard keeps its place in it.
function show(list, entries, item) {
  const content = JSON.stringify(entries);
  if (list.content === content) return;
  const focused = list.contains(document.activeElement) && document.activeElement.href;
  list.content = content;
  list.replaceChildren(...entries.map(item));
  if (focused) [...list.querySelectorAll("a")].find((anchor) => anchor.href === focused)?.focus({ preventScroll: true });
}

export function showChanges(list, changes) {
  show(list, changes, ({ kind, key, was, now, time }) => {
    const names = kind === "renamed" ? `${was} → ${now}` : (now ?? was);
    return element("li", "", element("b", kind, kind), " ", link(key, key), " ", element("bdi", "", names), element("small", "", dated(time)));
  });
}

export function showFound(list, vehicles) {
  list.hidden = vehicles.length === 0;
  show(list, vehicles.map(({ object_id: id, role, parent }) => [id, role, parent]), ([id, role, parent]) =>
    element("li", "", link(`object/${id}`, id), ` ${role ?? "vehicle"} in `, parent ? link(parent, parent) : "no unit"),
  );
}
