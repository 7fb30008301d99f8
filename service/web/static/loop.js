// One loop: its signals, model, margins, health and events.

import { trendCharts } from "./charts.js";
import { badges, duration, element, figures, fill, mount, percent, rounded, spaced, titled, UNKNOWN, withUnit } from "./dom.js";
import { eventList } from "./events.js";
import { modelPanel } from "./model.js";
import { operatePanel } from "./operate.js";
import { pathAhead, programFigures } from "./program.js";

// A program is drawn this many times as far ahead as the trend looks back, so that it cannot squeeze
// the past out; and at least this many samples ahead.
const AHEAD = 2;
const LEAST_AHEAD = 60;

/** The entries whose keys start with `prefix`, without it. */
const under = (loop, prefix) =>
  Object.entries(loop).flatMap(([key, value]) => (key.startsWith(prefix) ? [[key.slice(prefix.length), value]] : []));

export function loopView(main, name, back, refresh) {
  const part = mount(main, "loop");
  const model = modelPanel(part);
  const operate = operatePanel(part, name, refresh);
  const showEvents = eventList(part("#events"));
  let trend = { identity: "", written: 0 };
  let columns, charts;
  document.title = `${name} · selftune`;
  part("h1").textContent = name;
  part("#back").href = back;

  function showTrend(loop) {
    if (loop.trend.identity !== trend.identity) {
      charts?.close();
      part("#trends").replaceChildren();
      charts = trendCharts(part("#trends"), loop);
      columns = {};
    }
    trend = loop.trend;
    for (const [key, values] of under(loop, "column.")) {
      columns[key] = [...(columns[key] ?? []), ...values].slice(-trend.capacity);
    }
    const past = loop.time - (columns.time[0] ?? loop.time);
    charts.show(columns, pathAhead(loop, loop.time, Math.max(AHEAD * past, LEAST_AHEAD * loop.sample_time)));
  }

  function show(loop) {
    badges(part("#status"), loop);
    fill(part("#reason"), loop.reason);
    fill(part("#alarms"), loop.alarms, (alarms) =>
      alarms.map(({ kind, reason }) => element("li", "", element("b", "", spaced(kind)), " ", reason)),
    );
    figures(part("#now"), [
      ...loop.outputs.flatMap((each) => [
        [titled("Measurement", each), [each.value, each]],
        [titled("Setpoint", each), [each.setpoint, each]],
      ]),
      ...loop.commands.map((each) => [titled("Command", each), [each.value, each]]),
      ...(loop.tolerance ? [["Tolerance", [loop.tolerance, loop.outputs[0]]]] : []),
      ...(loop.in_charge ? [["In charge", loop.in_charge === "pid" ? "your PID" : "self-tuned"]] : []),
      ...programFigures(loop),
    ]);
    showTrend(loop);
    operate.show(loop);
    model.show(loop, under(loop, "model.").map(([, each]) => each));
    figures(part("#margins"), margins(loop));
    figures(part("#health"), health(loop));
    showEvents(loop);
  }

  return {
    address: () => `page/loop?${new URLSearchParams({ name, trend: trend.identity, after: trend.written })}`,
    show,
    press: (event) => event.key === "Escape" && charts?.follow(),
    close() {
      charts?.close();
      model.close();
    },
  };
}

function margins({ margins: known, commands }) {
  const unlimited = known ? "∞" : UNKNOWN;
  const show = (key, format) => (known?.[key] == null ? unlimited : format(known[key]));
  if (known && !known.stable) return [["Closed loop", "unstable"]];
  return [
    ["Gain", show("gain", (factor) => `×${rounded(factor)}`), "The factor by which the plant's gain may rise"],
    ["Phase", show("phase", (degrees) => `${Math.round(degrees)}°`)],
    ["Delay", commands.length > 1 ? UNKNOWN : show("delay", duration), "Dead time that may be added"],
    ["Sensitivity peak", show("peak", rounded), "The most that feedback amplifies a disturbance"],
  ];
}

function health(loop) {
  const { recent, indices } = loop;
  const each = (values, format) => {
    const texts = values.map((value, i) => format(value, i));
    return texts.every((text) => text === UNKNOWN) ? UNKNOWN : texts.join(" · ");
  };
  const oscillation = ({ oscillation: index, period }) =>
    index == null ? UNKNOWN : index.toFixed(2) + (period ? ` (${duration(period)})` : "");
  const inUnits = (value, i) => withUnit(rounded(value), loop.outputs[i].unit);
  const twoDecimals = (value) => value?.toFixed(2) ?? UNKNOWN;
  return [
    ["Error, RMS", each(recent.tracking_error, inUnits), "Setpoint less measurement, recently"],
    ["At a limit", each(recent.saturation, (share) => percent(share)), "Recent share of time with the command at an end of its range"],
    ["Innovation ratio", each(recent.innovation_ratio, twoDecimals), "Prediction error over the expected; near 1 is right"],
    ["Oscillation", each(indices, oscillation), "Above 0.5 the loop oscillates. Needs a long stretch at one setpoint"],
    ["Minimum variance", each(indices, (it) => twoDecimals(it.minimum_variance)), "1 is the best that the delay allows"],
    ["Sample time", duration(loop.sample_time)],
    ["Samples", loop.samples.toLocaleString()],
    ["Bad readings", loop.bad_readings.toLocaleString()],
  ];
}
