// Draws the timeline. A guest's names enter the page as text nodes only.
"use strict";
const root = document.getElementById("timeline");
const { chart, sites, conflicts } = JSON.parse(root.dataset.all);
const OUTCOMES = ["commit", "contention", "abort", "far", "disallowed", "capacity", "spurious"];
const MARGIN = 60;
const LANE = chart.cpus <= 8 ? 30 : 16;
const samples = chart.samples.map(sample => {
  const bars = sample.map(([cpu, began, ended, site, outcome, length, read, written, winner, conflict]) =>
    ({ cpu, began: began - chart.origin, ended: ended - chart.origin, site, outcome: OUTCOMES[outcome],
      length, read, written, winner, conflict }));
  return { bars, from: Math.min(...bars.map(bar => bar.began)), to: Math.max(...bars.map(bar => bar.ended)) };
});
const count = number => Math.round(number).toLocaleString("en-US");
let chosen, start, span;

function add(parent, tag, attributes = {}, text = "") {
  const element = tag === "svg" || parent instanceof SVGElement
    ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

const overview = add(root, "svg", { height: 46 });
const controls = add(root, "div", { class: "controls" });
const lanes = add(root, "svg", { class: "lanes", height: chart.cpus * LANE + 20 });
const plotWidth = () => root.clientWidth - MARGIN;
for (const [label, title, action] of [
  ["‹", "Earlier sample", () => choose(Math.max(chosen - 1, 0))],
  ["›", "Later sample", () => choose(Math.min(chosen + 1, samples.length - 1))],
  ["−", "Zoom out", () => zoom(2, 0.5)],
  ["+", "Zoom in", () => zoom(0.5, 0.5)],
]) add(controls, "button", { title, "aria-label": title }, label).onclick = action;
const caption = add(controls, "small");
const legend = add(controls, "small");
for (const outcome of OUTCOMES.filter(name => samples.some(sample => sample.bars.some(bar => bar.outcome === name)))) {
  add(legend, "i", { class: `key ${outcome}` });
  legend.append(outcome);
}
add(legend, "span", { style: "margin-left: 10px; color: var(--false)" }, "↓ false");
add(legend, "span", { style: "color: var(--ink)" }, " ↓ true sharing");

function drawOverview() {
  overview.replaceChildren();
  add(overview, "text", { y: 27 }, "whole run");
  const width = plotWidth() / chart.columns.length;
  const x = time => MARGIN + Math.max(time, 0) / chart.step * width;
  const scale = 40 / Math.max(...chart.columns.map(([commits, aborts]) => commits + aborts));
  chart.columns.forEach((counts, column) => {
    let y = 44;
    counts.forEach((regions, kind) => {
      const height = regions && Math.max(regions * scale, 1);
      y -= height;
      add(overview, "rect", { class: OUTCOMES[kind], x: MARGIN + column * width, y, width, height, "shape-rendering": "crispEdges" });
    });
  });
  samples.forEach(({ from, to }, index) => {
    const box = { x: x(from), y: 1, width: Math.max(x(to) - x(from) - 1, 5), height: 44 };
    add(overview, "rect", { class: index === chosen ? "sample chosen" : "sample", ...box }).onclick = () => choose(index);
  });
}

function describe(bar) {
  const lines = [
    sites[bar.site]?.[1] ?? `site ${bar.site + 1}`,
    `${bar.outcome} after ${count(bar.length)} instructions; lines: ${bar.read} read, ${bar.written} written`,
  ];
  if (bar.winner !== null) lines.push(`lost to vCPU ${bar.winner}`);
  const [sharing, who, access] = conflicts[bar.conflict] ?? [];
  if (sharing) lines.push(`${who} ${access}: ${sharing} sharing`);
  return lines.join("\n");
}

function drawLanes() {
  const { bars, from, to } = samples[chosen];
  span = Math.max(Math.min(span, to - from), 10);
  start = Math.max(Math.min(start, to - span), from);
  const x = time => MARGIN + Math.min(Math.max((time - start) / span, 0), 1) * plotWidth();
  const middle = cpu => (cpu + 0.5) * LANE;
  const half = LANE * 0.3;
  lanes.replaceChildren();
  for (let cpu = 0; cpu < chart.cpus; cpu++) {
    add(lanes, "text", { y: middle(cpu) + 4 }, `vCPU ${cpu}`);
    add(lanes, "rect", { x: MARGIN, y: middle(cpu) - half, width: plotWidth(), height: 2 * half });
  }
  const power = 10 ** Math.floor(Math.log10(span / 4));
  const step = power * [5, 2, 1].find(factor => power * factor <= span / 4);
  for (let time = Math.ceil(start / step) * step; time < start + 0.95 * span; time += step) {
    add(lanes, "line", { class: "tick", x1: x(time), x2: x(time), y2: chart.cpus * LANE + 16 });
    add(lanes, "text", { x: x(time) + 4, y: chart.cpus * LANE + 14 }, count(time));
  }
  const shown = bars.filter(bar => bar.ended >= start && bar.began <= start + span);
  for (const bar of shown) {
    const width = Math.max(x(bar.ended) - x(bar.began), 1.5);
    const box = { class: bar.outcome, x: x(bar.began), y: middle(bar.cpu) - half, width, height: 2 * half, rx: 2 };
    add(add(lanes, "rect", box), "title", {}, describe(bar));
    const name = sites[bar.site]?.[0] ?? "";
    const label = [name, `${bar.site + 1}`].find(text => text && 6.6 * text.length + 8 < width);
    if (label && LANE > 20) add(lanes, "text", { class: "name", x: box.x + 4, y: middle(bar.cpu) + 4 }, label);
  }
  for (const bar of shown.filter(bar => bar.winner !== null && bar.ended <= start + span)) {
    const way = Math.sign(bar.cpu - bar.winner);
    const [at, tail, tip] = [x(bar.ended), middle(bar.winner), middle(bar.cpu) - way * half / 2];
    const arrow = add(lanes, "g", { class: conflicts[bar.conflict]?.[0] === "false" ? "arrow false" : "arrow" });
    add(arrow, "circle", { cx: at, cy: tail, r: 2 });
    add(arrow, "path", { d: `M${at} ${tail}V${tip}l-2.5 ${-6 * way}h5L${at} ${tip}` });
    add(arrow, "title", {}, describe(bar));
  }
}

// Opens on the stretch of a sample that has the most arrows.
function choose(index) {
  const { bars } = samples[chosen = index];
  const size = Math.min(bars.length, 16 + 4 * chart.cpus);
  const arrows = first => bars.slice(first, first + size).filter(bar => bar.winner !== null).length;
  let best = 0;
  for (let first = 1; first + size <= bars.length; first++) if (arrows(first) > arrows(best)) best = first;
  start = bars[best].began;
  span = 1.02 * (bars[best + size - 1].ended - start);
  caption.textContent = `Sample ${index + 1} of ${samples.length}, with ${count(bars.length)} regions. ` +
    "Drag to pan, Ctrl and the wheel to zoom.";
  drawOverview();
  drawLanes();
}

// The time at `anchor`, a fraction of the width, stays in its place.
function zoom(factor, anchor) {
  start += anchor * span * (1 - factor);
  span *= factor;
  drawLanes();
}

lanes.onpointerdown = event => lanes.setPointerCapture(event.pointerId);
lanes.onpointermove = event => {
  if (!lanes.hasPointerCapture(event.pointerId)) return;
  start -= event.movementX / plotWidth() * span;
  drawLanes();
};
lanes.onwheel = event => {
  if (!event.ctrlKey) return;
  event.preventDefault();
  zoom(event.deltaY > 0 ? 1.25 : 0.8, (event.clientX - lanes.getBoundingClientRect().left - MARGIN) / plotWidth());
};
window.onresize = () => (drawOverview(), drawLanes());
choose(chart.busiest);
