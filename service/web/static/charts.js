// The charts, drawn by uPlot. Colours are read at each drawing, so they follow the light or dark theme.

import { element, moment, rounded, signal, titled, UNKNOWN } from "./dom.js";

// Deviations on each side of the prediction: 95% of readings, if the model is right.
const BAND = 2;
// A chart spans at least this share of the signal's range, so that noise at rest looks like rest.
const LEAST_SPAN = 0.01;

const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const axis = (options) => ({
  stroke: colour("quiet"),
  font: "12px Inter, system-ui, sans-serif",
  grid: { stroke: colour("line"), width: 1 },
  ticks: { show: false },
  ...options,
});
const line = (label, name, options) => ({
  label,
  stroke: colour(name),
  width: 1.5,
  pxAlign: false,
  points: { show: false },
  ...options,
});
const labelled = (role, channel) => titled(role, channel) + (channel.unit ? ` (${channel.unit})` : "");
const plain = (_, ticks) => ticks.map((tick) => String(Number(tick.toPrecision(10))));
const CLOCK = [
  [86400, "{MMM} {D}", null, null, null, null, null, null, 1],
  [60, "{HH}:{mm}", null, null, null, null, null, null, 1],
  [1, "{HH}:{mm}:{ss}", null, null, null, null, null, null, 1],
  [0.001, ":{ss}.{fff}", null, null, null, null, null, null, 1],
];

function chart(parent, options) {
  const plot = new uPlot({ width: parent.clientWidth, ...options }, options.series.map(() => []), parent);
  const observer = new ResizeObserver(() => plot.setSize({ width: parent.clientWidth, height: plot.height }));
  observer.observe(parent);
  plot.hooks.destroy = [() => observer.disconnect()];
  return plot;
}

function trendChart(parent, channel, height, digits, series, options) {
  const holder = parent.appendChild(element("div"));
  holder.role = "img";
  holder.ariaLabel = `Trend: ${series[0].label}`;
  const least = LEAST_SPAN * (channel.range[1] - channel.range[0]);
  const range = (_, low, high) => {
    if (low == null) return channel.range;
    const reach = 0.55 * Math.max(high - low, least);
    return [(low + high) / 2 - reach, (low + high) / 2 + reach];
  };
  const value = (_, number) => signal(number, channel.range);
  const time = { label: "Time", value: (_, seconds) => (seconds == null ? UNKNOWN : moment(new Date(1000 * seconds))) };
  return chart(holder, {
    height,
    series: [time, ...series.map((each) => ({ value, ...each }))],
    scales: { y: { range } },
    axes: [axis({ size: 26, space: 80, values: CLOCK }), axis({ size: 22 + 7 * digits, space: 24, values: plain })],
    cursor: { y: false, sync: { key: "trend" }, points: { show: false } },
    ...options,
  });
}

/** A chart for each measurement and each command, on one time axis. */
export function trendCharts(parent, loop) {
  let held = false;
  let columns = {};
  let ahead = [[], []];
  const hooks = () => ({ setSelect: [(plot) => (held ||= plot.select.width > 0)] });
  const stepped = uPlot.paths.stepped({ align: 1 });
  const tall = loop.outputs.length === 1 && innerWidth > 700;
  // One width for every axis, so that the times line up.
  const ranges = [...loop.outputs, ...loop.commands].map(({ range }) => range);
  const digits = Math.max(...ranges.flatMap((range) => range.map((end) => signal(end, range).length)));
  const edge = { width: 0, points: { show: false }, class: "unlisted", auto: false };
  const outputs = loop.outputs.map((channel) => {
    const series = [
      line(labelled("Measurement", channel), "measurement"),
      line("Setpoint", "setpoint", { dash: [5, 4], paths: stepped }),
      line("Prediction ±2σ", "prediction", { width: 0.5, auto: false }),
      edge,
      edge,
      line("Program", "program", { dash: [2, 3], width: 2, class: loop.programs.length ? null : "unlisted" }),
    ];
    const bands = [{ series: [4, 5], fill: colour("band") }];
    return trendChart(parent, channel, tall ? 250 : 180, digits, series, { bands, hooks: hooks() });
  });
  const commands = loop.commands.map((channel) => {
    const series = [line(labelled("Command", channel), "command", { paths: stepped })];
    return trendChart(parent, channel, 120, digits, series, { hooks: hooks() });
  });

  /** `path` is the times and the setpoints of a program's corners, from now on. */
  function show(latest, path) {
    [columns, ahead] = [latest, path];
    if (held || !columns.time) return;
    // A null after each gap breaks the lines there.
    const broken = (values, filler = () => null) =>
      values.flatMap((value, i) => (i && columns.gaps[i] !== columns.gaps[i - 1] ? [filler(i), value] : [value]));
    const time = broken(columns.time, (i) => (columns.time[i - 1] + columns.time[i]) / 2);
    const [times, corners] = ahead;
    const past = (values) => [...values, ...times.map(() => null)];
    const planned = (i) => [...time.map(() => null), ...corners.map((setpoints) => setpoints[i])];
    outputs.forEach((plot, i) => {
      const [measurement, setpoint, prediction, deviation] = ["measurement", "setpoint", "prediction", "deviation"].map(
        (name) => broken(columns[`${name}.${i}`]),
      );
      const offset = (by) => prediction.map((value, row) => (value == null ? null : value + by * deviation[row]));
      const lines = [measurement, setpoint, prediction, offset(BAND), offset(-BAND)];
      plot.setData([[...time, ...times], ...lines.map(past), planned(i)]);
    });
    commands.forEach((plot, i) => plot.setData([[...time, ...times], past(broken(columns[`command.${i}`]))]));
  }

  function follow() {
    held = false;
    show(columns, ahead);
  }

  parent.ondblclick = follow;
  return { show, follow, close: () => [...outputs, ...commands].forEach((plot) => plot.destroy()) };
}

/** `responses` are the values at `times`: the model in use first, then earlier ones. */
export function stepChart(parent, times, responses) {
  const value = (_, number) => rounded(number);
  const [size, unit] = [[3600, " h"], [60, " min"]].find(([each]) => times.at(-1) > 5 * each) ?? [1, " s"];
  const series = responses.map((_, i) =>
    i
      ? line("Earlier", "earlier", { value, width: 1, class: i > 1 ? "unlisted" : null })
      : line("Step response", "measurement", { value, width: 2 }),
  );
  const plot = chart(parent, {
    height: 170,
    series: [{ label: "After", value: (_, time) => rounded(time, unit) }, ...series],
    scales: { x: { time: false } },
    axes: [
      axis({ size: 26, space: 70, values: (_, ticks) => ticks.map((tick) => rounded(tick, unit)) }),
      axis({ size: 52, space: 24, values: plain }),
    ],
    cursor: { y: false, drag: { x: false }, points: { show: false } },
  });
  plot.setData([times.map((seconds) => seconds / size), ...responses]);
  return plot;
}

/** The recursive estimate of a gain, with its interval, beside the gain in service. */
export function estimateChart(parent) {
  const value = (_, number) => rounded(number);
  const edge = { width: 0, class: "unlisted", points: { show: false }, auto: false };
  let reach = 0;
  const range = (_, low, high) => (low == null ? [0, 1] : [low - reach, high + reach]);
  const plot = chart(parent, {
    height: 130,
    series: [
      { label: "Time", value: (_, seconds) => (seconds == null ? UNKNOWN : moment(new Date(1000 * seconds))) },
      line("Estimated gain ±2σ", "prediction", { value }),
      line("In service", "setpoint", { value, dash: [5, 4], paths: uPlot.paths.stepped({ align: 1 }) }),
      edge,
      edge,
    ],
    bands: [{ series: [3, 4], fill: colour("band") }],
    scales: { y: { range } },
    axes: [axis({ size: 26, space: 80, values: CLOCK }), axis({ size: 52, space: 24, values: plain })],
    cursor: { y: false, drag: { x: false }, points: { show: false } },
  });
  function show(times, gains, errors, inService) {
    // Room for the latest interval, unless it is so wide that the estimate would vanish in it.
    const size = Math.abs(gains.at(-1));
    reach = Math.min(Math.max(1.5 * BAND * errors.at(-1), 0.05 * size), size);
    const offset = (by) => gains.map((gain, i) => (gain == null || errors[i] == null ? null : gain + by * errors[i]));
    plot.setData([times, gains, inService, offset(BAND), offset(-BAND)]);
  }
  return { show, close: () => plot.destroy() };
}
