// Elements and figures as text. Nothing on the page is ever parsed as HTML.

export const UNKNOWN = "–";

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** Fills `main` from a template, and returns a way to find its parts. */
export function mount(main, template) {
  main.replaceChildren(document.getElementById(template).content.cloneNode(true));
  return (selector) => main.querySelector(selector);
}

const shown = new WeakMap();

/** Replaces the children only when `data` has changed, so that a selection survives a refresh. */
export function fill(parent, data, build = (text) => [text]) {
  const key = JSON.stringify(data);
  if (shown.get(parent) === key) return;
  shown.set(parent, key);
  parent.replaceChildren(...build(data));
}

/** Rows of [label, value, explanation], as a description list. A value is text, or [number, channel]. */
export function figures(list, rows) {
  const texts = rows.map(([label, value]) => [label, Array.isArray(value) ? quantityText(...value) : value]);
  fill(list, texts, () =>
    rows.map(([label, value, explanation = ""]) => {
      const parts = Array.isArray(value) ? quantity(...value) : [value];
      const pair = element("div", "", element("dt", "", label), element("dd", "", ...parts));
      pair.title = explanation;
      return pair;
    }),
  );
}

/** To about a ten-thousandth of its range, with a steady number of decimals. */
export function signal(value, [low, high]) {
  if (value == null) return UNKNOWN;
  return value.toFixed(Math.min(Math.max(3 - Math.floor(Math.log10(high - low)), 0), 20));
}

/** A signal with its unit, for a cell or a figure. */
export function quantity(value, { range, unit }) {
  return value == null || !unit ? [signal(value, range)] : [signal(value, range), element("small", "unit", ` ${unit}`)];
}

export const withUnit = (text, unit) => (unit && text !== UNKNOWN ? `${text} ${unit}` : text);
export const quantityText = (value, { range, unit }) => withUnit(signal(value, range), unit);
export const spaced = (kind) => kind.replaceAll("_", " ");
export const rounded = (value, unit = "") => (value == null ? UNKNOWN : Number(value.toPrecision(3)) + unit);
export const percent = (share, decimals = 0) => (share == null ? UNKNOWN : `${(100 * share).toFixed(decimals)}%`);
export const titled = (role, channel) => (channel.name ? `${role} ${channel.name}` : role);

export function duration(seconds) {
  if (seconds == null) return UNKNOWN;
  if (seconds < 600) return rounded(seconds, " s");
  return seconds < 3 * 3600 ? rounded(seconds / 60, " min") : rounded(seconds / 3600, " h");
}

export function moment(date) {
  const time = date.toLocaleTimeString([], { hourCycle: "h23" });
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString([], { month: "short", day: "numeric" })} ${time}`;
}

export function badges(parent, { phase, tone, oscillating, alarms }) {
  const labels = [[tone, spaced(phase)]];
  if (oscillating) labels.push(["attention", "oscillating"]);
  if (alarms.length) labels.push(["alarm", alarms.length > 1 ? `${alarms.length} alarms` : "alarm"]);
  fill(parent, labels, () => labels.map(([kind, text]) => element("span", `badge ${kind}`, text)));
}
