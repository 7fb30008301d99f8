// The model in use and those before it, as gain, delay and step response; and the recursive estimate.

import { estimateChart, stepChart } from "./charts.js";
import { duration, element, fill, moment, rounded } from "./dom.js";

// Samples. The tuner keeps a plant's time scale under about 100, so this is ample time to settle.
const LONGEST = 2000;
// The response is drawn until it stays within this share of its end, and a quarter longer.
const SETTLED = 0.02;
const POINTS = 200;
const SOURCES = { recursive: "the recursive estimator", batch: "a batch fit", file: "a model file" };

function stepResponse({ a, b, delay }) {
  const y = [];
  for (let t = 0; t < delay + LONGEST; t++) {
    const driven = b.reduce((sum, each, k) => (t >= delay + k ? sum + each : sum), 0);
    y.push(a.reduce((sum, each, k) => (k && t >= k ? sum - each * y[t - k] : sum), driven));
  }
  return y;
}

/** With `shown`, the seconds worth drawing, and `rise`, those to 63% of the gain. */
function analysed(model) {
  const { gain, delay, sample_time: period } = model;
  const y = stepResponse(model);
  const unsettled = gain ? y.findLastIndex((value) => !(Math.abs(value / gain - 1) < SETTLED)) + 1 : y.length;
  const settles = unsettled < y.length;
  const at = (seconds) => {
    const row = Math.floor(seconds / period);
    const value = y[row] + (y[row + 1] - y[row]) * (seconds / period - row);
    return Number.isFinite(value) ? value : null;
  };
  const risen = y.findIndex((value) => value / gain >= 0.632);
  const rise = settles ? (risen - (y[risen] - 0.632 * gain) / (y[risen] - (y[risen - 1] ?? 0))) * period : null;
  return { gain, delay: delay * period, rise, at, shown: (settles ? 1.25 * unsettled + 2 : 4 * delay + 40) * period };
}

export function modelPanel(part) {
  const choice = part("#path");
  let history = [];
  let drawn, plot, units, estimatePlot;
  let estimates = { time: [] };

  function drawEstimate() {
    part("#estimate").hidden = !estimates.time.length;
    if (!estimates.time.length) return;
    const [output, input] = choice.value.split(" ");
    const inService = estimates.time.map(
      (when) => history.find(({ time }) => time <= when)?.paths[output][input].gain ?? null,
    );
    estimatePlot ??= estimateChart(part("#estimate"));
    estimatePlot.show(estimates.time, estimates.gain[output][input], estimates.error[output][input], inService);
  }

  function draw() {
    const key = `${choice.value} ${history.map(({ time }) => time)}`;
    if (key === drawn) return;
    drawn = key;
    part("#no-model").hidden = history.length > 0;
    part("#has-model").hidden = !history.length;
    if (!history.length) return;
    const [output, input] = choice.value.split(" ");
    const [per, of] = [units.inputs[input], units.outputs[output]];
    fill(part("#gain"), per && of ? `Gain, ${of} per ${per}` : "Gain");
    const models = history.map(({ time, paths }) => ({ time, ...analysed(paths[output][input]) }));
    const end = Math.max(...models.slice(0, 2).map(({ shown }) => shown));
    const times = Array.from({ length: POINTS + 1 }, (_, i) => (end * i) / POINTS);
    plot?.destroy();
    plot = stepChart(part("#step"), times, models.slice(0, 4).map(({ at }) => times.map(at)));
    const rows = models.map(({ time, gain, delay, rise }) => {
      const figures = [gain == null ? "integrates" : rounded(gain), duration(delay), duration(rise)];
      const cells = figures.map((text) => element("td", "number", text));
      return element("tr", "", element("td", "", moment(new Date(1000 * time))), ...cells);
    });
    part("#models").replaceChildren(...rows);
  }

  function show(loop, models) {
    const inputs = [
      ...loop.commands.map(({ name }) => name ?? "command"),
      ...loop.disturbances.map(({ name }) => name ?? "disturbance"),
    ];
    const paths = loop.outputs.flatMap(({ name }, i) =>
      inputs.map((input, j) => [`${input} → ${name ?? "measurement"}`, `${i} ${j}`]),
    );
    fill(choice, paths, () => paths.map(([label, value]) => new Option(label, value)));
    choice.hidden = paths.length === 1;
    const unitsOf = (channels) => channels.map(({ unit }) => unit);
    units = { outputs: unitsOf(loop.outputs), inputs: unitsOf([...loop.commands, ...loop.disturbances]) };
    history = models.reverse();
    estimates = loop.estimates;
    fill(part("#source"), loop.model_source ? `The model in use is from ${SOURCES[loop.model_source]}.` : "");
    draw();
    drawEstimate();
  }

  choice.onchange = () => {
    draw();
    drawEstimate();
  };
  function close() {
    plot?.destroy();
    estimatePlot?.close();
  }
  return { show, close };
}
