// Ask the server for changes twice a second, and keep the tree and the detail in step.

import { address, explanation, notice } from "./detail.js";
import { element, plural } from "./dom.js";
import { Force } from "./force.js";
import { Chart } from "./map.js";
import { Tree } from "./tree.js";

const POLL_MS = 500;
const PATIENCE_MS = 10000;

const byId = (id) => document.getElementById(id);
const force = new Force();
const collapsed = new Set();
const tree = new Tree(byId("tree"), select, toggle);
let chart = null; // made when the first position comes
let cursor = "";
let explained = null; // the row whose record the detail shows

function selected() {
  try {
    return decodeURIComponent(location.hash.slice(1)) || null;
  } catch {
    return null;
  }
}

function select(key) {
  location.hash = address(key);
}

function toggle(key) {
  if (!collapsed.delete(key)) collapsed.add(key);
  showTree();
}

async function fetchJson(route, query) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(`api/${route}?${new URLSearchParams(query)}`, { signal });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

function showMap() {
  const placed = force.hasPositions;
  byId("chart").hidden = !placed;
  document.body.classList.toggle("mapped", placed);
  if (placed && !chart) {
    chart = new Chart(byId("map"), force, select, showVehicles);
    byId("fit").addEventListener("click", () => chart.fit());
    fetchJson("background").then((background) => chart.setBackground(background), () => {});
  }
  chart?.update();
}

async function showVehicles() {
  const bbox = chart?.vehicleBox;
  const answer = bbox ? await fetchJson("vehicles", { bbox }).catch(() => null) : { vehicles: [] };
  if (answer && bbox === chart?.vehicleBox) chart?.setVehicles(answer.vehicles);
}

function showTree() {
  const text = byId("search").value.trim().toLowerCase();
  const rows = force.rows({ text, level: byId("level").value, status: byId("status").value }, collapsed);
  tree.show(rows, selected());
  byId("empty").hidden = rows.length > 0;
  byId("empty").textContent = force.units.size ? "No unit matches." : "No units yet. They appear here as they are classified.";
}

function showTotals() {
  const counts = new Map(force.levels.map((level) => [level, 0]));
  for (const { level } of force.units.values()) counts.set(level, counts.get(level) + 1);
  const levels = [...counts].map(([level, count]) => element("span", "", `${level}: ${count.toLocaleString("en")}`));
  byId("totals").replaceChildren(plural(force.units.size, "unit"), ...levels);
  const menu = byId("level");
  const { value } = menu;
  const wanted = [...new Set([...force.levels, value].filter(Boolean))];
  if (String(wanted) !== String([...menu.options].slice(1).map((option) => option.value))) {
    menu.replaceChildren(menu.options[0], ...wanted.map((level) => new Option(level, level)));
    menu.value = value;
  }
}

async function showDetail() {
  const key = selected();
  const unit = force.units.get(key);
  const panel = byId("detail");
  document.body.classList.toggle("selecting", key !== null);
  if (!unit) {
    explained = null;
    chart?.select(null, null, false);
    panel.replaceChildren(...notice(key ? "This unit has dissolved, or has not been seen yet." : "Select a unit to see why it got its name."));
    return;
  }
  const parent = force.parents.get(key);
  if (explained?.unit === unit && explained.parent === parent) return;
  const record = await fetchJson("unit", { key }).catch(() => null);
  if (selected() !== key) return;
  const same = explained?.unit.key === key;
  if (!record) {
    // The next poll asks again. Meanwhile another unit's record must not stand in for this one.
    if (!same) panel.replaceChildren(...notice("This unit's record cannot be fetched now."));
    if (!same) explained = null;
    return;
  }
  const open = panel.querySelector("details")?.open;
  panel.replaceChildren(...explanation(record, force));
  if (same && open) panel.querySelector("details")?.setAttribute("open", "");
  if (!same) panel.scrollTop = 0;
  explained = { unit, parent };
  chart?.select(key, record, !same);
}

function showLink(state, problem) {
  if (byId("link").textContent !== state) byId("link").textContent = state;
  byId("link").className = problem ? "down" : "up";
  byId("problem").hidden = !problem;
  const text = problem ? `${problem}. What you see may be out of date; trying again.` : "";
  if (byId("problem").textContent !== text) byId("problem").textContent = text;
}

async function poll() {
  try {
    const changes = await fetchJson("units", { cursor });
    cursor = changes.cursor;
    showLink(changes.problem ? "Waiting for Kafka" : "Live", changes.problem);
    if (changes.complete || changes.units.length || changes.removed.length) {
      force.apply(changes);
      showTotals();
      showTree();
      showMap();
      if (changes.complete) tree.reveal(selected());
      await showVehicles();
    }
    await showDetail();
  } catch {
    showLink("Offline", "The connection to the server is lost");
  }
  setTimeout(poll, POLL_MS);
}

byId("filters").addEventListener("input", () => {
  byId("tree").scrollTop = 0;
  showTree();
});
addEventListener("hashchange", () => {
  showTree();
  tree.reveal(selected());
  showDetail();
});
poll();
