// The explorer: one finding's specifications, filtered by their options.
// A "row" is a specification's position in the columns of `grid`.

// Of more specifications than this, marks would run together, so neighbours are grouped.
const MAX_MARKS = 250, N_GROUPS = 60;
// The line of their estimates has no more vertices than a screen has pixels.
const MAX_VERTICES = 1500;
// A choice with more options than this has no lines under the curve.
const MAX_LINES = 40;
const CURVE_HEIGHT = 250, LINE_HEIGHT = 17, RIGHT_MARGIN = 8;
// Of more estimates than this, a few wild ones may leave the axis.
const MANY = 50;

const percent = (part, whole) => (whole ? `${count(part)} (${+((100 * part) / whole).toFixed(1)}%)` : "–");
const sorted = (values) => Float64Array.from(values.filter((v) => !Number.isNaN(v))).sort();

// As NumPy's default, of sorted values.
function quantile(values, level) {
  if (!values.length) return NaN;
  const at = level * (values.length - 1), low = values[Math.floor(at)], high = values[Math.ceil(at)];
  return low === high || !Number.isFinite(low) ? low : low + (at % 1) * (high - low);
}

function fillList(list, entries) {
  const items = entries.map(([name, text]) => element("div", {}, element("dt", {}, name), element("dd", {}, text)));
  list.replaceChildren(...items);
}

// Return how to put these rows on the chosen scale, and its name.
function readScale(grid, rows, chosen) {
  const { estimate, std_error, standardized } = grid.values;
  if (chosen === "z") return { name: "estimate / standard error", factor: (row) => 1 / std_error[row] };
  if (chosen === "sd") return { name: "standardized estimate", factor: (row) => standardized[row] / estimate[row] || +!estimate[row] || NaN };
  const known = rows.filter((row) => !Number.isNaN(estimate[row]));
  const kinds = [...new Set(known.map((row) => grid.scale.codes[row]))].map((code) => grid.scale.labels[code]);
  const ratio = kinds.length === 1 && kinds[0][1];
  const name = kinds.map(([own, isRatio]) => (isRatio && !ratio ? `log ${own}` : own)).join(" or ");
  return { name: name || "no estimate", ratio, factor: () => 1 };
}

// The ways to mark a specification, from the weakest to the strongest.
function kindsOfMark(grid) {
  const rest = { name: "not significant", sign: "○", symbol: "circle", color: BLUE, fill: "white", area: PALE };
  const filled = (name, sign, symbol, color) => ({ name, sign, symbol, color, fill: color, area: color });
  if (!grid.discovery) return [rest, filled("p < 0.05", "●", "circle", ORANGE)];
  return [rest, filled("p < 0.05, not selected", "●", "circle", BLUE), filled("discovery", "◆", "diamond", ORANGE)];
}

// The lines under the curve: a heading for each choice, and a line for each option.
function optionLines(choices) {
  const lines = [];
  choices.filter(({ present }) => present.length <= MAX_LINES).forEach((choice, at, all) => {
    if (choice.name !== all[at - 1]?.name) lines.push({ text: choice.name });
    for (const code of choice.member === null ? choice.present : [1]) {
      lines.push({ text: choice.member ?? choice.options[code], has: (row) => choice.codes[row] === code });
    }
  });
  return lines;
}

// Each specification has its mark and its interval, and a tick on the line of each of its options.
function markTraces(points, lines, kinds, inside, spacing) {
  const size = clamp(spacing, 3.5, 8);
  return kinds.flatMap(({ symbol, color, fill, area }, kind) => {
    const own = points.filter((point) => point.kind === kind);
    const marks = { mode: "markers", marker: { symbol, size, color: fill, line: { color, width: size / 6 } } };
    const bars = own.map(({ x, low, high, estimate }) => [low, estimate, high].map((y) => [x, inside(y)]));
    const ticks = lines.flatMap(({ has }, y) => own.filter(({ row }) => has?.(row)).map(({ x }) => [[x, y - 0.35], [x, y + 0.35]]));
    return [
      paths(bars, { line: { color: area, width: size / 4 } }),
      { ...marks, x: own.map(({ x }) => x), y: own.map(({ estimate }) => inside(estimate)), cliponaxis: false },
      paths(ticks, { line: { color: area, width: clamp(0.7 * spacing, 1, 6) }, yaxis: "y2" }),
    ];
  });
}

// Each group of neighbours has its median interval, and on each line a bar for its share.
function groupTraces(points, groups, lines, kinds, inside) {
  const steps = (own, height) => own.flatMap((group, at) => [group.left, group.right].map((x) => [x, height(group, at)]));
  // The stronger kinds are painted over the weaker, so each outline counts them too.
  const outlines = kinds.map(() => []);
  lines.forEach(({ has }, y) => {
    if (!has) return;
    const counts = kinds.map(() => groups.map(() => 0)), base = y + 0.42;
    groups.forEach((group, at) => group.points.forEach(({ row, kind }) => {
      if (has(row)) for (let weaker = 0; weaker <= kind; weaker++) counts[weaker][at]++;
    }));
    counts.forEach((own, kind) => {
      const top = steps(groups, (group, at) => base - (0.84 * own[at]) / group.points.length);
      outlines[kind].push([[-0.5, base], ...top, [points.length - 0.5, base]]);
    });
  });
  // A group's band mixes the colours of its specifications, and is paler than they are.
  const channels = kinds.map(({ area }) => [1, 3, 5].map((at) => parseInt(area.slice(at, at + 2), 16)));
  const blend = (own) => [0, 1, 2].map((at) => Math.round(own.reduce((sum, { kind }) => sum + channels[kind][at], 0) / own.length));
  const band = {
    type: "bar", x: groups.map(({ left }) => left), offset: 0, width: groups.map(({ left, right }) => right - left),
    base: groups.map(({ low }) => inside(low)), y: groups.map(({ low, high }) => inside(high) - inside(low)),
    marker: { color: groups.map((group) => `rgba(${blend(group.points)}, 0.6)`), line: { width: 0 } },
  };
  const line = points.filter(({ x }) => x % Math.ceil(points.length / MAX_VERTICES) === 0 || !(points[x + 1]?.estimate <= Infinity));
  return [
    band,
    paths([line.map(({ x, estimate }) => [x, inside(estimate)])], { line: { color: FONT.color, width: 2 } }),
    ...kinds.map((kind, at) => paths(outlines[at], { fill: "toself", fillcolor: kind.area, line: { width: 0 }, yaxis: "y2" })),
  ];
}

function groupsOf(points) {
  return Array.from({ length: N_GROUPS }, (_, at) => {
    const [start, end] = [at, at + 1].map((edge) => Math.round((edge * points.length) / N_GROUPS));
    const own = points.slice(start, end), median = (name) => quantile(sorted(own.map((p) => p[name])), 0.5);
    return { points: own, left: start - 0.5, right: end - 0.5, low: median("low"), high: median("high") };
  });
}

// Span the null, and the values that would not flatten the rest, as the printed curve does.
function valueRange(points, intervals) {
  const estimates = sorted(points.map(({ estimate }) => estimate).filter(Number.isFinite));
  const ends = intervals.flatMap(({ low, high }) => [low, high]).filter(Number.isFinite);
  const tail = estimates.length > MANY ? 0.05 : 0, [least, most] = [tail, 1 - tail].map((at) => quantile(estimates, at));
  const width = quantile(sorted(intervals.map(({ low, high }) => high - low).filter(Number.isFinite)), 0.5) || 0;
  const reach = Math.max(1.5 * width, (most - least) / 2);
  const values = sorted([0, ...[...estimates, ...ends].filter((value) => value >= least - reach && value <= most + reach)]);
  const margin = 0.06 * (values.at(-1) - values[0]) || 1;
  return [values[0] - margin, values.at(-1) + margin];
}

// Draw the curve, and return the pixels at which its axis starts and ends.
function drawCurve(grid, points, choices, scale) {
  const width = byId("frame").clientWidth, kinds = kindsOfMark(grid), grouped = points.length > MAX_MARKS;
  const lines = [...(grouped ? [{ text: "all", has: () => true }] : []), ...optionLines(choices)];
  const groups = grouped ? groupsOf(points) : null, range = valueRange(points, groups ?? points);
  const inside = (value) => clamp(value, ...range);
  const longest = Math.max(0, ...lines.map(({ text }) => text.length));
  const length = clamp(longest, 8, Math.floor((0.28 * width) / CHARACTER));
  const left = length * CHARACTER + 18, below = LINE_HEIGHT * lines.length, height = CURVE_HEIGHT + below + 10;
  const labels = lines.map(({ text, has }) => (has ? literal(text, length) : `<b>${literal(text, length)}</b>`));
  const heading = { type: "rect", xref: "paper", yref: "y2", x0: 0, x1: 1, fillcolor: "#f4f6f8", line: { width: 0 } };
  const traces = grouped
    ? groupTraces(points, groups, lines, kinds, inside)
    : markTraces(points, lines, kinds, inside, (width - left) / points.length);
  Plotly.react("curve", [...traces, { x: [], y: [], yaxis: "y2" }], {
    width, height: height + 12, font: FONT, showlegend: false, bargap: 0, margin: { l: left, r: RIGHT_MARGIN, t: 6, b: 6 },
    xaxis: { range: [-0.5, Math.max(points.length, 1) - 0.5], visible: false },
    yaxis: { ...valueAxis(scale.name, range, scale.ratio, true), domain: [1 - CURVE_HEIGHT / height, 1] },
    yaxis2: { ...labelAxis(labels), domain: [0, Math.max(below, 1) / height], showgrid: !grouped },
    shapes: lines.flatMap(({ has }, y) => (has ? [] : [{ ...heading, y0: y - 0.45, y1: y + 0.45 }])),
  }, { ...CONFIG, staticPlot: true });

  byId("legend").replaceChildren(...[...kinds].reverse().map(({ name, sign, color, area }) =>
    element("span", {}, element("b", { style: `color: ${grouped ? area : color}` }, grouped ? "■" : sign), name)));
  byId("reading").textContent = [
    grouped && "The line is the estimates in order. Neighbours are grouped: the band is a group's median interval, " +
      "and a bar below is the share of the group that has an option.",
    grid.intervals && `Intervals are at ${grid.intervals}.`,
    points.some(({ estimate }) => Number.isNaN(estimate)) && "Specifications with no estimate on this scale come last.",
    points.some(({ estimate }) => estimate < range[0] || estimate > range[1]) && "Estimates beyond the axis are drawn at its edge.",
    "Point at the curve to see a specification.",
  ].filter(Boolean).join(" ");
  return [left, width - RIGHT_MARGIN];
}

function drawPValues(grid, rows, left) {
  const counts = new Array(20).fill(0);
  for (const row of rows) {
    const bin = clamp(Math.floor(20 * Math.exp(grid.values.log_p_value[row])), 1, 19);
    if (!Number.isNaN(bin)) counts[grid.significant[row] ? 0 : bin]++;
  }
  const bars = { type: "bar", x: counts.map((_, at) => (at + 0.5) / 20), y: counts, hoverinfo: "y" };
  Plotly.react("p-values", [{ ...bars, marker: { color: counts.map((_, at) => (at ? PALE : grid.discovery ? BLUE : ORANGE)) } }], {
    width: byId("frame").clientWidth, height: 150, font: FONT, bargap: 0.06, dragmode: false,
    margin: { l: left, r: RIGHT_MARGIN, t: 10, b: 40 },
    xaxis: { ...valueAxis("p-value", [0, 1]), showgrid: false, zeroline: false },
    yaxis: { ...valueAxis("specifications", [0, 1.05 * Math.max(3, ...counts)]), nticks: 4, tickformat: ",d" },
  }, CONFIG);
}

function describe(grid, points, total, scale) {
  const rows = points.map(({ row }) => row), sum = (marks) => rows.reduce((so, row) => so + marks[row], 0);
  const estimates = sorted(points.map(({ estimate }) => estimate)), sizes = sorted(rows.map((row) => grid.n[row] || NaN));
  const at = (level) => written(quantile(estimates, level), scale.ratio);
  const known = (name) => rows.map((row) => grid.values[name][row]).filter((value) => !Number.isNaN(value));
  const signed = known("estimate"), untested = rows.length - sum(grid.tested);
  fillList(byId("description"), [
    ["specifications", `${count(rows.length)} of ${count(total)}`],
    ...(untested ? [["not tested", count(untested)]] : []),
    ["p < 0.05", percent(sum(grid.significant), known("log_p_value").length)],
    ...(grid.discovery ? [["discoveries", count(sum(grid.discovery))]] : []),
    [scale.ratio ? "above 1" : "positive", percent(signed.filter((value) => value > 0).length, signed.length)],
    ["median", at(0.5)],
    ["middle 90%", estimates.length ? `${at(0.05)} to ${at(0.95)}` : "–"],
    ["rows used", [...new Set(sizes.length ? [sizes[0], sizes.at(-1)] : [])].map(count).join(" to ") || "–"],
  ]);
}

function specificationEntries(grid, row, choices) {
  const { estimate, ci_low, ci_high, log_p_value } = grid.values, [name, ratio] = grid.scale.labels[grid.scale.codes[row]];
  const chosen = new Map(choices.map((choice) => [choice.name, []]));
  for (const { name, member, options, codes } of choices) {
    if (member === null || codes[row]) chosen.get(name).push(member ?? options[codes[row]]);
  }
  const p = log_p_value[row] < -700 ? "under 1e-300" : written(Math.exp(log_p_value[row]));
  return [
    [name, written(estimate[row], ratio)],
    ["interval", `[${written(ci_low[row], ratio)}, ${written(ci_high[row], ratio)}]`],
    ["p", p + (grid.discovery?.[row] ? ", a discovery" : "")],
    ["rows used", grid.n[row] ? count(grid.n[row]) : ""],
    ["note", grid.note.labels[grid.note.codes[row]]],
    ...[...chosen].map(([choice, options]) => [choice, options.join(", ") || "(none)"]),
  ].filter(([, text]) => text);
}

// A box for each option. The names of one set of subsets share a heading.
function makeFilters(choices) {
  const sets = new Map();
  for (const choice of choices) {
    if (!sets.has(choice.name)) sets.set(choice.name, element("fieldset", {}, element("legend", {}, choice.name)));
    const boxes = choice.present.map((code) => {
      const onchange = () => choice.hidden.delete(code) || choice.hidden.add(code);
      const box = element("input", { type: "checkbox", checked: !choice.hidden.has(code), onchange });
      return element("label", {}, box, choice.options[code]);
    });
    const member = choice.member === null ? [] : [element("span", {}, choice.member)];
    sets.get(choice.name).append(element("div", { className: member.length ? "member" : "" }, ...member, ...boxes));
  }
  byId("filters").replaceChildren(...sets.values());
}

// Connect the controls, and return the function that draws.
function makeExplorer(grid) {
  for (const name in grid.values) grid.values[name] = grid.values[name].map(restore);
  for (const choice of grid.choices) choice.hidden = new Set();
  let all, choices, points, edges, current = -1;

  function pickFinding() {
    const at = byId("finding").selectedIndex, { size, test, mixed, changed } = grid.findings[at];
    const start = grid.findings.slice(0, at).reduce((sum, finding) => sum + finding.size, 0);
    all = Array.from({ length: size }, (_, offset) => start + offset);
    for (const choice of grid.choices) {
      choice.present = [...new Set(all.map((row) => choice.codes[row]))].sort((a, b) => a - b);
    }
    choices = grid.choices.filter(({ present }) => present.length > 1);
    makeFilters(choices);
    const known = (name) => all.filter((row) => Number.isFinite(grid.values[name][row])).length;
    const offered = [["own", "as estimated"]];
    if (known("standardized")) offered.push(["sd", "standardized"]);
    if (known("std_error")) offered.push(["z", "estimate / standard error"]);
    byId("scale").replaceChildren(...offered.map(([value, text]) => element("option", { value }, text)));
    if (mixed) byId("scale").value = known("standardized") === known("estimate") ? "sd" : offered.at(-1)[0];
    byId("test").textContent = test && `Over all its specifications: ${test}.`;
    byId("mixed").hidden = !mixed;
    byId("mixed").textContent = `As estimated, the units seem to be mixed: ${mixed}.`;
    byId("changed").hidden = !changed;
    byId("changed").textContent = `These estimates compare different levels: ${changed}. Neither their signs nor their sizes can be compared.`;
  }

  function draw() {
    const rows = all.filter((row) => choices.every(({ hidden, codes }) => !hidden.has(codes[row])));
    const scale = readScale(grid, rows, byId("scale").value);
    points = rows.map((row) => {
      const [estimate, low, high] = ["estimate", "ci_low", "ci_high"].map((name) => grid.values[name][row] * scale.factor(row));
      return { row, estimate, low, high, kind: grid.discovery?.[row] ? 2 : grid.significant[row] };
    });
    points.sort((a, b) => Number.isNaN(a.estimate) - Number.isNaN(b.estimate) || a.estimate - b.estimate || 0);
    points.forEach((point, x) => (point.x = x));
    describe(grid, points, all.length, scale);
    edges = drawCurve(grid, points, choices, scale);
    drawPValues(grid, rows, edges[0]);
    show(-1);
  }

  function show(at, top = 10) {
    const card = byId("specification"), [left, right] = edges;
    card.hidden = byId("cursor").hidden = !points[at];
    current = points[at] ? at : -1;
    if (card.hidden) return;
    fillList(card, specificationEntries(grid, points[at].row, choices));
    const x = left + ((at + 0.5) / points.length) * (right - left);
    const beside = x > right / 2 ? x - card.offsetWidth - 12 : x + 12;
    byId("cursor").style.left = `${x}px`;
    Object.assign(card.style, { left: `${clamp(beside, 0, right - card.offsetWidth)}px`, top: `${top}px` });
  }

  const frame = byId("frame");
  frame.onpointermove = frame.onpointerdown = (event) => {
    const box = frame.getBoundingClientRect(), [left, right] = edges;
    show(Math.floor(((event.clientX - box.left - left) / (right - left)) * points.length), event.clientY - box.top + 14);
  };
  frame.onpointerleave = (event) => event.pointerType === "mouse" && show(-1);
  frame.onblur = () => show(-1);
  frame.onkeydown = ({ key }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step) show(clamp(current + step, 0, points.length - 1));
  };
  byId("filters").onchange = byId("scale").onchange = draw;
  byId("finding").onchange = () => (pickFinding(), draw());
  byId("reset").onclick = () => {
    for (const { hidden } of grid.choices) hidden.clear();
    makeFilters(choices);
    draw();
  };
  for (const { name } of grid.findings) byId("finding").append(element("option", {}, name));
  byId("finding").selectedIndex = grid.first;
  byId("options").open = matchMedia("(min-width: 50rem)").matches;
  pickFinding();
  return draw;
}
