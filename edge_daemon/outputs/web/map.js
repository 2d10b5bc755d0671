// Draws a figure's scene on its feeder's plan. Leaflet moves the view and draws the lines. Of the buses, only
// those in view that have room are drawn, so a large feeder costs little more than a small one.
globalThis.drawMap = (() => {
  "use strict";
  const LEGIBLE = -0.75; // the least zoom at which every bus can have its name
  const CLOSEST = 4;
  const CELL_PX = 4; // of the grid on which symbols and names claim their room
  const LETTER_PX = 8.5;
  const LABEL_LETTERS = 14;
  const REACH_PX = 24; // of a finger
  const FLAG_SHIFTS_PX = [0, 18, -18, 36, -36, 54, -54, 72, -72];
  const FEW = 50; // symbols: more are spaced out, or they would hide the lines
  const MAX_MATCHES = 8;
  const LOST = ["dead", "partial", "island"];
  const maps = new WeakMap();

  const spot = ([x, y]) => L.latLng(y, x);
  const bounds = ([left, top, right, bottom]) => L.latLngBounds([top, left], [bottom, right]);

  function add(parent, name, attributes = {}, text = "") {
    const svg = name === "svg" || parent instanceof SVGElement;
    const element = svg ? L.SVG.create(name) : document.createElement(name);
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    if (text) element.textContent = text;
    return parent.appendChild(element);
  }

  // Long names often differ only at the end, so they lose their middle.
  function shortened(name) {
    const letters = [...name];
    const half = LABEL_LETTERS / 2;
    if (letters.length <= LABEL_LETTERS) return name;
    return [...letters.slice(0, half - 1), "…", ...letters.slice(-half)].join("");
  }

  class Room {
    taken = new Set();

    // Takes a box if it is free, or if it must.
    claim(left, top, width, height, must = false) {
      const cells = [];
      for (let x = Math.round(left / CELL_PX); x < Math.round((left + width) / CELL_PX); x++) {
        for (let y = Math.round(top / CELL_PX); y < Math.round((top + height) / CELL_PX); y++) {
          if (this.taken.has(x * 4096 + y) && !must) return false;
          cells.push(x * 4096 + y);
        }
      }
      for (const cell of cells) this.taken.add(cell);
      return true;
    }
  }

  class FeederMap {
    seen = new Set(); // the alarms that have been brought into view
    sight = null; // the one that the view follows, until somebody moves it

    constructor(frame, plan) {
      Object.assign(this, { frame, plan });
      frame.replaceChildren();
      this.element = add(frame, "div", { class: "view", role: "application" });
      const crs = L.extend({}, L.CRS.Simple, {
        transformation: new L.Transformation(1, 0, 1, 0),
        distance: (a, b) => L.CRS.Simple.distance(a, b) * plan.metres_per_px,
      });
      this.map = L.map(this.element, {
        crs,
        attributionControl: false,
        zoomControl: false,
        zoomAnimation: false,
        fadeAnimation: false,
        trackResize: false,
        zoomSnap: 0,
        minZoom: -16,
        maxZoom: CLOSEST,
        renderer: L.svg({ padding: 0.5 }),
      });
      L.control.zoom({ position: "bottomright" }).addTo(this.map);
      if (plan.metres_per_px) L.control.scale().addTo(this.map);
      this.showAll();
      this.lines = L.layerGroup().addTo(this.map);
      this.symbols = add(this.map.getPane("markerPane"), "svg", { class: "symbols" });
      this.addTools();
      this.map.on("zoom moveend", () => this.drawSymbols());
      this.map.on("click", (click) => this.describeNearest(click.latlng));
      for (const input of ["pointerdown", "wheel", "keydown"]) {
        this.element.addEventListener(input, () => (this.moved = true), { capture: true, passive: true });
      }
      this.sizes = new ResizeObserver(() => this.resize());
      this.sizes.observe(this.element);
    }

    remove() {
      this.sizes.disconnect();
      this.map.remove();
    }

    resize() {
      const size = this.map.getSize();
      if (!this.element.clientWidth || size.equals([this.element.clientWidth, this.element.clientHeight])) return;
      this.map.invalidateSize({ animate: false });
      if (!this.moved) this.lookAt(this.sight);
    }

    zoomFor(box) {
      const size = this.map.getSize();
      const margin = L.point(Math.min(200, size.x / 2.5), Math.min(150, size.y / 2.5));
      const [across, down] = [box[2] - box[0], box[3] - box[1]];
      const zoom = Math.log2(Math.min((size.x - margin.x) / across, (size.y - margin.y) / down));
      return Number.isFinite(zoom) ? zoom : 0;
    }

    show(box, closest) {
      this.map.setView(bounds(box).getCenter(), Math.min(this.zoomFor(box), closest), { animate: false });
    }

    showAll() {
      this.map.options.minZoom = Math.min(this.zoomFor(this.plan.extent), 0) - 1;
      this.show(this.plan.extent, 0.5);
    }

    // A feeder that can be read whole is shown whole.
    lookAt(id) {
      const box = this.scene.sights.find((sight) => sight[0] === id)?.[2];
      [this.sight, this.moved] = [id, false];
      if (box && this.zoomFor(this.plan.extent) < LEGIBLE) this.show(box, 0);
      else this.showAll();
    }

    update(scene) {
      const before = JSON.stringify(this.scene?.sights);
      this.scene = scene;
      this.element.setAttribute("aria-label", scene.label);
      this.looks = this.plan.names.map(() => scene.otherwise);
      for (const [look, buses] of scene.looks) for (const bus of buses) this.looks[bus] = look;
      this.notable = [...new Set([...scene.measured, ...scene.looks.flatMap(([, buses]) => buses)])];
      this.measured = new Set(scene.measured);
      this.next.hidden = !scene.sights.length;
      this.next.textContent = scene.sights.some(([, stands]) => stands) ? "Outage" : "Fault";
      // A new outage takes the view. A fault that cleared does so only if nothing else has it.
      const idle = !this.moved && !scene.sights.some(([, stands]) => stands);
      const fresh = scene.sights.find(([id, stands]) => !this.seen.has(id) && (stands || idle));
      this.seen = new Set(scene.sights.map(([id]) => id));
      const wiring = JSON.stringify([scene.routes, scene.looks.filter(([[state]]) => LOST.includes(state))]);
      const rewired = wiring !== this.wiring;
      [this.wiring, this.drawnFor] = [wiring, null];
      if (rewired) this.lines.clearLayers(); // before the view moves, or they would be drawn in vain
      if (fresh) this.lookAt(fresh[0]);
      else if (!this.moved && before !== JSON.stringify(scene.sights)) {
        this.lookAt(this.seen.has(this.sight) ? this.sight : scene.sights[0]?.[0]);
      }
      if (rewired) this.drawLines();
      this.drawSymbols();
      if (this.described !== undefined && this.popup.isOpen()) this.popup.setContent(this.words(this.described));
    }

    // A line has lost supply only if both of its ends have, and is dead only if both are.
    styleOf(a, b, style) {
      const states = [this.looks[a][0], this.looks[b][0]];
      if (style === "open" || !states.every((state) => LOST.includes(state))) return style;
      return states.every((state) => state === "dead") ? "unsupplied" : "affected";
    }

    drawLines() {
      const { points, lines } = this.plan;
      const wires = new Map(["open", "loop", "lateral", "trunk", "affected", "unsupplied"].map((s) => [s, []]));
      for (const [a, b, , style, , bent] of lines) {
        wires.get(this.styleOf(a, b, style)).push(bent ?? [points[a], points[b]]);
      }
      const isUnder = ([style]) => style.startsWith("stretch");
      const { routes } = this.scene;
      for (const [style, each] of [...routes.filter(isUnder), ...wires, ...routes.filter((r) => !isUnder(r))]) {
        const options = { className: `line ${style}`, interactive: false };
        if (each.length) L.polyline(each.map((route) => route.map(spot)), options).addTo(this.lines);
      }
    }

    drawSymbols() {
      const { map, symbols } = this;
      const view = JSON.stringify([map.getZoom(), map.getPixelOrigin(), map.getPixelBounds()]);
      if (view === this.drawnFor) return; // one move is several events
      this.drawnFor = view;
      const [scale, origin, room] = [2 ** map.getZoom(), map.getPixelOrigin(), new Room()];
      const at = ([x, y]) => [Math.round(x * scale - origin.x), Math.round(y * scale - origin.y)];
      symbols.replaceChildren();
      const [halos, buses, flags] = [0, 1, 2].map(() => add(symbols, "g"));
      this.drawFlags(halos, flags, at, room);
      this.drawBuses(buses, at, room);
    }

    // The likeliest keeps its place, and the words of the others make way. None runs off the side.
    drawFlags(halos, layer, at, room) {
      const flags = this.scene.flags.map(([east, south, first, markup]) => {
        const [x, y] = at([east, south]);
        if (first) add(halos, "circle", { cx: x, cy: y, r: 32, class: "halo" });
        const flag = add(layer, "g", { transform: `translate(${x} ${y})` });
        flag.innerHTML = markup; // made by the daemon, which escapes every name
        room.claim(x - 7, y - 7, 14, 14, true);
        if (flag.querySelector(".bolt")) room.claim(x - 15, y - 24, 12, 18, true);
        return [flag, x, y];
      });
      const [edge, across] = [this.map.containerPointToLayerPoint([0, 0]).x, this.map.getSize().x];
      for (const [flag, x, y] of flags.reverse()) {
        const [left, top, width] = ["x", "y", "width"].map((key) => flag.querySelector("rect")[key].baseVal.value);
        const isInView = x >= edge && x <= edge + across;
        const aside = isInView ? Math.max(Math.min(0, edge + across - 2 - (x + left + width)), edge + 2 - (x + left)) : 0;
        const down = FLAG_SHIFTS_PX.find((shift) => room.claim(x + left + aside, y + top + shift, width, 15)) ?? 0;
        for (const part of flag.querySelectorAll("rect, text")) part.setAttribute("transform", `translate(${aside} ${down})`);
        const leader = `M0 0L${Math.min(Math.max(0, left + aside), left + aside + width)} ${top + down + 8}`;
        if (down) flag.prepend(add(flag, "path", { d: leader, class: "leader" }));
      }
    }

    drawBuses(layer, at, room) {
      const { names, points } = this.plan;
      const [near, zoom] = [this.map.getBounds().pad(0.15), this.map.getZoom()];
      const [west, east, south, north] = [near.getWest(), near.getEast(), near.getSouth(), near.getNorth()];
      const isNear = (bus) => {
        const [x, y] = points[bus];
        return x >= west && x <= east && y >= south && y <= north;
      };
      // A bus whose place is guessed lies close to another, and waits for a closer zoom.
      const shown = zoom < LEGIBLE ? 0 : zoom < 2 ? (this.plan.surveyed ?? names.length) : names.length;
      const others = [...names.keys()].filter((bus) => bus < shown && this.looks[bus] === this.scene.otherwise);
      const few = this.measured.size <= FEW;
      const spaced = new Room();
      const drawn = [];
      for (const bus of [...this.notable, ...others].filter(isNear)) {
        const [x, y] = at(points[bus]);
        const [state, meaning] = this.looks[bus];
        const [must, plain] = [(few && this.measured.has(bus)) || state === "source", state === "unmeasured"];
        const reach = plain ? 4 : this.measured.has(bus) ? 8 : zoom < LEGIBLE && this.notable.length > FEW ? 32 : 10;
        if (!spaced.claim(x - reach, y - reach, 2 * reach, 2 * reach, must)) continue;
        const symbol = add(layer, "g", { transform: `translate(${x} ${y})`, class: `bus ${state}` });
        add(symbol, "title", {}, `${names[bus]}: ${meaning}`);
        add(symbol, "path", { d: this.scene.symbols[state] });
        if (!plain) room.claim(x - 7, y - 7, 14, 14, true);
        drawn.push([bus, symbol, x, y]);
      }
      for (const [bus, symbol, x, y] of drawn) {
        const [name, note] = [shortened(names[bus]), this.looks[bus][2]];
        if (note && room.claim(x + 4, y + 8, 7 * note.length + 4, 12)) add(symbol, "text", { x: 4, y: 18, class: "note" }, note);
        if (zoom < LEGIBLE && !this.measured.has(bus)) continue;
        const width = LETTER_PX * name.length + 3;
        const corners = [[4, -11], [-width, -11], [-width, 20], [4, 20]].slice(0, note || this.measured.has(bus) ? 4 : 1);
        const corner = corners.find(([right, down]) => room.claim(x + right, y + down - 12, width, 14));
        if (corner) add(symbol, "text", { x: corner[0], y: corner[1] }, name);
      }
    }

    words(bus) {
      const { names, lines, surveyed } = this.plan;
      const words = document.createElement("div");
      add(words, "b", {}, names[bus]);
      add(words, "div", {}, this.looks[bus][1]);
      if (bus >= (surveyed ?? Infinity)) add(words, "div", {}, "It has no coordinates, and is drawn beside a neighbour.");
      for (const [a, b, name, , device] of lines.filter(([a, b]) => a === bus || b === bus).slice(0, MAX_MATCHES)) {
        add(words, "div", { class: "quiet" }, `${name} to ${names[a === bus ? b : a]}${device && `, ${device}`}`);
      }
      return words;
    }

    describe(bus) {
      this.described = bus;
      this.popup = L.popup({ autoPan: false }).setLatLng(spot(this.plan.points[bus])).setContent(this.words(bus));
      this.popup.openOn(this.map);
    }

    describeNearest({ lat, lng }) {
      const apart = this.plan.points.map(([x, y]) => Math.hypot(x - lng, y - lat));
      const least = apart.reduce((a, b) => Math.min(a, b));
      if (least * 2 ** this.map.getZoom() <= REACH_PX) this.describe(apart.indexOf(least));
    }

    // Each match is its words and a bus. A whole name comes first, then one that begins so.
    matches(typed) {
      const { names, lines } = this.plan;
      this.index ??= [
        ...names.map((name, bus) => [name, `Bus ${name}`, bus]),
        ...lines.filter((line) => line[4]).map(([a, , , , device]) => [device.replace(/^\S+ /, ""), device, a]),
        ...lines.map(([a, , name]) => [name, `Line ${name}`, a]),
      ].map(([name, words, bus]) => [name.toLowerCase(), words.toLowerCase(), words, bus]);
      const ranks = [[], [], []];
      for (const [name, whole, ...match] of this.index) {
        if (name === typed || whole === typed) ranks[0].push(match);
        else if (name.includes(typed) || (typed.includes(" ") && whole.startsWith(typed))) {
          ranks[name.startsWith(typed) ? 1 : 2].push(match);
        }
      }
      return ranks.flat().slice(0, MAX_MATCHES);
    }

    addTools() {
      const tools = add(this.frame, "div", { class: "tools" });
      const box = add(tools, "input", { type: "search", placeholder: "Find a bus", spellcheck: false });
      box.title = "Find a bus, a line or a device by its name";
      this.next = add(tools, "button");
      add(tools, "button", {}, "Whole feeder").onclick = () => {
        this.showAll();
        this.moved = true;
      };
      const found = add(tools, "div", { class: "matches", role: "status" });
      this.next.onclick = () => {
        const ids = this.scene.sights.map(([id]) => id);
        this.lookAt(ids[(Math.max(ids.indexOf(this.sight), 0) + !this.moved) % ids.length]);
      };
      box.oninput = () => {
        const typed = box.value.trim().toLowerCase();
        found.replaceChildren();
        for (const [words, bus] of typed ? this.matches(typed) : []) {
          add(found, "button", {}, words).onclick = () => {
            found.replaceChildren();
            this.moved = true;
            this.map.setView(spot(this.plan.points[bus]), Math.max(this.map.getZoom(), 0), { animate: false });
            this.describe(bus);
          };
        }
        if (typed && !found.firstChild) add(found, "p", {}, "Nothing has that name.");
      };
      box.onkeydown = ({ key }) => {
        if (key !== "Enter") return;
        box.oninput();
        found.querySelector("button")?.click();
      };
    }
  }

  // `plan` is the one that the figure's scene names. The view stays as it is while the plan does.
  return (figure, plan) => {
    const frame = figure.querySelector(".frame");
    if (maps.get(frame)?.plan !== plan) {
      maps.get(frame)?.remove();
      maps.set(frame, new FeederMap(frame, plan));
    }
    maps.get(frame).update(JSON.parse(figure.dataset.scene));
  };
})();
