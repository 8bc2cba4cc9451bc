// The map: which units to show at this zoom, and what a click on one means.

import { element } from "./dom.js";
import { drawGrid, Painter } from "./paint.js";

const OPENS_AT = 42; // pixels from a unit to its members, past which they are shown instead
const CELL = 34; // symbols nearer than this are shown as one, with a count
const MARGIN = 60;
const MAX_ZOOM = 20;
const EARTH = 40075017; // metres around

export class Chart {
  #force;
  #map;
  #canvas = element("canvas", "symbols");
  #painter = new Painter(() => this.redraw());
  #radii = new Map(); // by level: a typical unit's, as a share of the world's width
  #vehicles = [];
  #selected = null;
  #record = null;
  #marks = [];
  #frame = 0;
  #tiled = false;
  #steered = false;

  constructor(frame, force, onSelect, onOpen) {
    this.#force = force;
    const still = { zoomAnimation: false, fadeAnimation: false, zoomSnap: 0.25, zoomDelta: 1 };
    this.#map = L.map(frame, { ...still, minZoom: 1, maxZoom: MAX_ZOOM, attributionControl: false });
    this.#map.setView([0, 0], 1);
    L.control.scale({ imperial: false }).addTo(this.#map);
    frame.append(this.#canvas);
    this.#map.on("move", () => this.redraw());
    this.#map.on("moveend", onOpen);
    this.#map.on("click", ({ containerPoint }) => this.#click(containerPoint, onSelect));
    this.#map.on("mousemove", ({ containerPoint }) => {
      const mark = this.#markAt(containerPoint);
      frame.style.cursor = mark ? "pointer" : "";
      frame.title = mark ? `${mark.name}: ${mark.caption}` : "";
    });
    for (const kind of ["pointerdown", "wheel", "keydown"]) {
      frame.addEventListener(kind, () => (this.#steered = true), { passive: true, capture: true });
    }
    new ResizeObserver(() => {
      this.#map.invalidateSize();
      if (this.#steered) this.redraw();
      else this.fit();
    }).observe(frame);
  }

  setBackground({ url, credit }) {
    if (!url) return;
    this.#tiled = true;
    L.tileLayer(url, { maxZoom: MAX_ZOOM, maxNativeZoom: 18 }).addTo(this.#map);
    if (credit) this.#map.getContainer().append(element("p", "credit", credit));
  }

  // Call it when the force has changed. Until the user steers, the map keeps all of it in sight.
  update() {
    const radii = new Map(this.#force.levels.map((level) => [level, []]));
    for (const unit of this.#force.units.values()) {
      if (!unit.position) continue;
      unit.point ??= project(unit.position);
      if (unit.radius) radii.get(unit.level).push(unit.radius / EARTH / Math.cos(radians(unit.position.lat)));
    }
    let below = 0;
    for (const [level, all] of [...radii].reverse()) {
      // A level never opens later than the one below it.
      below = Math.max(below, all.sort((a, b) => a - b)[all.length >> 1] ?? 0);
      this.#radii.set(level, below);
    }
    const lost = !this.#steered && this.#placed().some(({ point }) => !this.#inSight(this.#toScreen(point), -20));
    if (lost || (!this.#steered && this.#map.getZoom() <= 1)) this.fit();
    this.redraw();
  }

  fit() {
    const points = this.#placed().map((unit) => unit.point);
    if (points.length === 0 || this.#map.getSize().x === 0) return;
    // Around the circular mean, so that a force across the date line is not torn apart.
    const sum = (f) => points.reduce((total, { x }) => total + f(2 * Math.PI * x), 0);
    const middle = Math.atan2(sum(Math.sin), sum(Math.cos)) / (2 * Math.PI);
    const bounds = L.latLngBounds(points.map(({ x, y }) => unproject(x - Math.round(x - middle), y)));
    this.#map.fitBounds(bounds.pad(0.25), { maxZoom: 16, animate: false });
  }

  select(key, record, reveal) {
    [this.#selected, this.#record] = [key, record];
    const unit = this.#force.units.get(key);
    if (reveal && unit?.point) {
      this.#steered = true;
      this.#draw(); // the last frame may be from before a zoom
      if (!this.#marks.some((mark) => mark.key === key && mark.count === 1 && this.#inSight(mark, -20))) {
        // The zoom at which its members come apart.
        const radius = this.#radii.get(unit.level);
        const zoom = radius ? Math.log2((1.6 * OPENS_AT) / radius / 256) : 15;
        this.#map.setView([unit.position.lat, unit.position.lon], zoom, { animate: false });
      }
    }
    this.redraw();
  }

  // The box to ask for vehicles in, or null while none would be shown.
  get vehicleBox() {
    if (![...this.#radii.keys()].some((level) => this.#isOpen(level) && this.#force.hasVehicles(level))) return null;
    return this.#map.getBounds().pad(0.5).toBBoxString();
  }

  setVehicles(vehicles) {
    this.#vehicles = vehicles;
    this.redraw();
  }

  redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#draw();
    });
  }

  #placed() {
    return [...this.#force.units.values()].filter((unit) => unit.point);
  }

  #isOpen(level) {
    const zoom = this.#map.getZoom();
    return zoom >= MAX_ZOOM - 2 || this.#radii.get(level) * 256 * 2 ** zoom > OPENS_AT;
  }

  // A function from the world's unit square to the canvas, onto the nearest copy of the world.
  get #toScreen() {
    const [scale, size] = [256 * 2 ** this.#map.getZoom(), this.#map.getSize()];
    const corner = this.#map.getPixelBounds().min;
    const middle = (corner.x + size.x / 2) / scale;
    return ({ x, y }) => ({ x: (x - Math.round(x - middle)) * scale - corner.x, y: y * scale - corner.y });
  }

  #inSight({ x, y }, margin = MARGIN, size = this.#map.getSize()) {
    return x > -margin && y > -margin && x < size.x + margin && y < size.y + margin;
  }

  #draw() {
    const [size, toScreen] = [this.#map.getSize(), this.#toScreen];
    const { units, parents } = this.#force;
    const open = new Set([...this.#radii.keys()].filter((level) => this.#isOpen(level)));
    const cells = new Map();
    const corner = this.#map.getPixelBounds().min;
    const add = (at, describe) => {
      if (!this.#inSight(at, MARGIN, size)) return;
      const cell = `${Math.floor((at.x + corner.x) / CELL)} ${Math.floor((at.y + corner.y) / CELL)}`;
      if (cells.has(cell)) cells.get(cell).count++;
      else cells.set(cell, { ...at, ...describe(), count: 1 });
    };
    const members = new Map((this.#record?.members ?? []).map((one) => [`${one.object_level}/${one.object_id}`, one]));
    for (const unit of units.values()) {
      const parent = units.get(parents.get(unit.key));
      const shown = unit.point && !open.has(unit.level) && (!parent?.point || open.has(parent.level));
      if (shown) add(toScreen(unit.point), () => unitMark(unit));
    }
    for (const vehicle of this.#vehicles) {
      if (open.has(units.get(vehicle.parent)?.level)) add(toScreen(project(vehicle.position)), () => vehicleMark(vehicle));
    }
    this.#marks = [...cells.values()];
    const context = this.#painter.begin(this.#canvas, size);
    if (!this.#tiled) drawGrid(context, this.#map, this.#painter.colours);
    const chosen = units.get(this.#selected);
    if (chosen?.point) {
      const spokes = [...members.values()].filter((member) => member.position);
      const ends = spokes.map((one) => ({ ...toScreen(project(one.position)), stray: one.stray_probability > 0.5 }));
      this.#painter.selection(toScreen(chosen.point), ends);
    }
    for (const mark of this.#marks) this.#painter.mark(mark, this.#marks.length < 150);
    const levels = [...new Set(this.#marks.map((mark) => mark.level))];
    this.#canvas.ariaLabel = `${this.#marks.length} symbols: ${levels.join(", ")}`;
    this.#canvas.marks = this.#marks;
  }

  #markAt({ x, y }) {
    const away = (mark) => Math.hypot(mark.x - x, mark.y - y);
    return this.#marks.filter((mark) => away(mark) < 24).sort((a, b) => away(a) - away(b))[0];
  }

  #click(point, onSelect) {
    const mark = this.#markAt(point);
    const zoom = this.#map.getZoom();
    if (mark?.count > 1 && zoom < MAX_ZOOM) this.#map.setView(this.#map.containerPointToLatLng(mark), zoom + 2);
    else if (mark) onSelect(mark.key);
  }
}

function unitMark(unit) {
  const { key, level, symbol, status, joint_probability: probability, template } = unit;
  return { key, level, symbol, name: unit.cluster_id, caption: template ?? status, probability, unnamed: template === null };
}

function vehicleMark({ parent, symbol, object_id: name, role, role_probability: probability, stray_probability: stray }) {
  return { key: parent, level: "object", symbol, name, caption: stray > 0.5 ? `${role}, stray` : role, probability, small: true, stray: stray > 0.5 };
}

const radians = (degrees) => (degrees * Math.PI) / 180;

function project({ lat, lon }) {
  const { x, y } = L.CRS.EPSG3857.latLngToPoint(L.latLng(lat, lon), 0);
  return { x: x / 256, y: y / 256 };
}

function unproject(x, y) {
  return L.CRS.EPSG3857.pointToLatLng(L.point(256 * x, 256 * y), 0);
}
