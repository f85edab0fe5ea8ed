// Sends the sliders' positions to the server, and shows what comes back.
// Users' text is only ever set as `textContent`, so it cannot become markup.
"use strict";

const PAUSE = 300; // ms without a move, after which equilibria are sought afresh
const byId = (id) => document.getElementById(id);

let layout = null; // the sliders and plots of one version of the files
let sources = new Map(); // Bokeh's data, by the plot's key
let views = [];
let now = null; // the latest results
let pinned = null;
let positions = new Map(); // of the sliders that have moved
let moves = 0;
let shown = 0; // how recent the results on the page are
const [moving, atRest] = [{}, {}];
let timer = 0;
const picker = Object.assign(document.createElement("select"), { ariaLabel: "Compartment" });

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function showNotes(id, notes) {
  byId(id).replaceChildren(...notes.map((text) => element("p", { textContent: text })));
}

function format(value, results) {
  if (value === null || value === undefined) return results.isThorough ? "none" : "…";
  if (Math.abs(value) >= 1e5 && Math.abs(value) < 1e13) return Math.round(value).toLocaleString("en");
  return String(Number(value.toPrecision(6)));
}

function lineOf(results, key, length) {
  const [kind, number] = key.split(" ");
  const values = results?.[kind][number ?? picker.selectedIndex];
  if (values?.length !== length) return new Float64Array(length).fill(NaN);
  const floor = byId("log").checked ? 1e-9 * Math.max(...values) : -Infinity;
  return Float64Array.from(values, (x) => (x === null || x <= floor ? NaN : x));
}

function draw() {
  if (!now) return;
  for (const [key, source] of sources) {
    const x = source.data.x;
    source.data = { x, now: lineOf(now, key, x.length), pinned: lineOf(pinned, key, x.length) };
  }
  const tiles = Object.entries(now.numbers).map(([label, value]) => {
    const tile = element("div", {}, element("dt", { textContent: label }), element("dd", { textContent: format(value, now) }));
    if (pinned) tile.append(element("dd", { className: "pinned", textContent: `pinned: ${format(pinned.numbers[label], pinned)}` }));
    return tile;
  });
  byId("numbers").replaceChildren(...tiles);
  byId("table").textContent = now.table;
  showNotes("errors", now.errors);
  showNotes("warnings", [...new Set([...layout.warnings, ...now.warnings])]);
}

// One request of each kind is out at a time. A thorough one is slow, so it never holds up a move.
async function solve(thorough) {
  const line = thorough ? atRest : moving;
  if (line.isBusy) {
    line.isWanted = true;
    return;
  }
  Object.assign(line, { isBusy: true, isWanted: false });
  const asked = moves;
  const slow = setTimeout(() => (byId("status").textContent = "Solving…"), 1000);
  try {
    const body = JSON.stringify({ positions: Object.fromEntries(positions), thorough });
    const answer = await fetch("results", { method: "POST", headers: { "Content-Type": "application/json" }, body });
    const results = await answer.json();
    const rank = 2 * asked + thorough;
    if (results.version === layout.version && rank >= shown) {
      [now, shown] = [{ ...results, isThorough: thorough }, rank];
      document.body.classList.remove("stale");
      draw();
    }
  } catch {
    showNotes("errors", ["No answer came from coinfect explore, so these results are out of date."]);
  }
  clearTimeout(slow);
  if (byId("status").textContent === "Solving…") byId("status").textContent = "";
  line.isBusy = false;
  if (line.isWanted) solve(thorough);
}

function moved() {
  moves += 1;
  byId("status").textContent = "";
  solve(false);
  clearTimeout(timer);
  timer = setTimeout(() => solve(true), PAUSE);
}

function sliderRow({ name, description, value, low, high, is_factor }, number) {
  const position = positions.get(name) ?? value;
  const range = element("input", { type: "range", id: `slider-${number}`, name, min: low, max: high, step: "any" });
  const box = element("input", { type: "number", step: "any", ariaLabel: `${name}, as a number` });
  const label = element("label", { htmlFor: range.id, textContent: is_factor ? `${name} ×` : name });
  const row = element("div", { className: "slider" }, label, box, range, element("small", { textContent: description }));
  range.value = position;
  box.value = Number(position.toPrecision(6));
  row.classList.toggle("moved", position !== value);
  function set(chosen) {
    positions.set(name, chosen);
    row.classList.toggle("moved", chosen !== value);
    moved();
  }
  range.oninput = () => set((box.value = Number(range.valueAsNumber.toPrecision(4))));
  box.onchange = () => {
    if (Number.isFinite(box.valueAsNumber)) set((range.value = box.valueAsNumber));
    else box.value = positions.get(name) ?? value;
  };
  return row;
}

async function build() {
  const before = layout;
  layout = await (await fetch(byId("log").checked ? "layout?log=1" : "layout")).json();
  // A slider stays where it was put, unless the file has since given it another value.
  const valueIn = (each, name) => each?.sliders.find((slider) => slider.name === name)?.value;
  positions = new Map([...positions].filter(([name]) => valueIn(before, name) === valueIn(layout, name)));
  const shape = (each) => JSON.stringify([each?.compartments, each?.plots.map((plot) => plot.title)]);
  if (shape(before) !== shape(layout)) now = pinned = null;
  byId("pin").textContent = pinned ? "Unpin" : "Pin this run";
  document.title = byId("name").textContent = layout.name;
  byId("sliders").replaceChildren(...layout.sliders.map(sliderRow));
  const picked = picker.value;
  picker.replaceChildren(...layout.compartments.map((name) => {
    const words = layout.descriptions[name];
    return element("option", { value: name, textContent: words ? `${name}: ${words}` : name, selected: name === picked });
  }));
  views.forEach((manager) => manager.clear());
  const holders = layout.plots.map(() => element("div"));
  byId("plots").replaceChildren(...layout.plots.map(({ title }, i) => element("section", {}, element("h2", {}, title || picker), holders[i])));
  views = await Promise.all(layout.plots.map(({ item }, i) => Bokeh.embed.embed_item(item, holders[i])));
  sources = new Map(layout.plots.map(({ key }, i) => [key, views[i].roots[0].model.document.get_model_by_name(key)]));
  draw();
  moves += 1;
  solve(true);
}

let building = Promise.resolve();
const rebuild = () => (building = building.catch(() => {}).then(build));

async function watch() {
  try {
    const { version, error } = await (await fetch("version")).json();
    showNotes("file-error", error ? [`${error}\nThe last model that loaded is still shown.`] : []);
    if (version !== layout?.version) {
      document.body.classList.add("stale");
      await rebuild();
    }
  } catch {
    showNotes("file-error", ["coinfect explore has stopped. Start it again to go on."]);
  }
  setTimeout(watch, 400);
}

picker.onchange = draw;
byId("log").onchange = rebuild;
byId("reset").onclick = () => {
  positions.clear();
  byId("sliders").replaceChildren(...layout.sliders.map(sliderRow));
  moved();
};
byId("pin").onclick = () => {
  pinned = pinned ? null : now;
  byId("pin").textContent = pinned ? "Unpin" : "Pin this run";
  draw();
};
byId("copy").onclick = async () => {
  try {
    await navigator.clipboard.writeText(byId("table").textContent);
    byId("status").textContent = "Copied.";
  } catch {
    byId("status").textContent = "Copy it from the foot of the page.";
  }
};
watch();
