// The table of loops. The service filters, sorts and pages it, so its size does not matter here.

import { badges, element, fill, mount, percent, quantity, quantityText } from "./dom.js";

const SVG = "http://www.w3.org/2000/svg";
// The least height of a sparkline, in ten-thousandths of the range, so that noise at rest looks like rest.
const LEAST_SWING = 200;

export function fleetView(main, query, remember, refresh) {
  const part = mount(main, "fleet");
  const body = part("tbody");
  const groups = main.querySelectorAll("[data-group]");
  const sorters = main.querySelectorAll("[data-sort]");
  const sorting = () => query.get("sort") ?? "status";
  let rows = new Map();
  let page = 1;
  document.title = "selftune";
  remember(`#${query}`);

  function change(settings) {
    for (const [key, value] of Object.entries({ page: "", ...settings })) {
      if (value) query.set(key, value);
      else query.delete(key);
    }
    history.replaceState(null, "", `#${query}`);
    remember(`#${query}`);
    refresh();
  }

  part("#find").value = query.get("find") ?? "";
  part("#find").oninput = (event) => change({ find: event.target.value });
  for (const button of groups) button.onclick = () => change({ group: button.dataset.group });
  for (const button of sorters) {
    const { sort } = button.dataset;
    button.onclick = () => change({ sort, reverse: sort === sorting() && !query.get("reverse") ? "1" : "" });
  }
  for (const [id, step] of [["#previous", -1], ["#next", 1]]) {
    part(id).onclick = () => {
      change({ page: page + step });
      scrollTo(0, 0);
    };
  }

  function showTools(fleet) {
    for (const button of groups) {
      const { group } = button.dataset;
      const count = group ? (fleet.groups[group] ?? 0) : fleet.instance.loops;
      fill(button.firstElementChild, count.toLocaleString());
      button.ariaPressed = group === (query.get("group") ?? "");
      button.classList.toggle("bad", group === "attention" && count > 0);
    }
    for (const button of sorters) {
      const falling = Boolean(query.get("reverse")) !== (sorting() === "error");
      const direction = falling ? "descending" : "ascending";
      button.parentElement.ariaSort = button.dataset.sort === sorting() ? direction : null;
    }
    page = fleet.page;
    part(".pager").hidden = fleet.pages === 1;
    part("#previous").disabled = page === 1;
    part("#next").disabled = page === fleet.pages;
    fill(part("#place"), `Page ${page} of ${fleet.pages}`);
    part("#none").hidden = fleet.found > 0;
    fill(part("#none"), fleet.instance.loops ? "No loop matches." : "The loops are being prepared.");
  }

  function show(fleet) {
    showTools(fleet);
    const focused = document.activeElement;
    rows = new Map(fleet.rows.map(({ name }) => [name, rows.get(name) ?? makeRow(name)]));
    for (const loop of fleet.rows) rows.get(loop.name).show(loop);
    const wanted = [...rows.values()].map(({ row }) => row);
    if (wanted.length !== body.rows.length || wanted.some((row, i) => row !== body.rows[i])) {
      body.replaceChildren(...wanted);
      if (body.contains(focused)) focused.focus({ preventScroll: true });
    }
  }

  function press(event) {
    if (event.key === "/" && event.target !== part("#find")) {
      event.preventDefault();
      part("#find").focus();
    }
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const stops = [part("#find"), ...body.querySelectorAll("a")];
    if (step && stops.includes(event.target)) {
      event.preventDefault();
      stops[stops.indexOf(event.target) + step]?.focus();
    }
  }

  return { address: () => `page/fleet?${query}`, show, press, close() {} };
}

function makeRow(name) {
  const link = element("a", "", name);
  link.href = `#${new URLSearchParams({ loop: name })}`;
  const status = element("span");
  const reason = element("span", "quiet reason");
  const mode = element("td", "mode");
  const spark = makeSpark();
  const [measurement, setpoint, error, command] = ["Measurement", "Setpoint", "Error", "Command"].map((label) => {
    const cell = element("td", "number");
    cell.dataset.label = label;
    return cell;
  });
  const head = element("th", "", link);
  head.scope = "row";
  const cells = [element("td", "status", element("div", "", status, reason)), mode, element("td", "spark", spark.svg)];
  const row = element("tr", "", head, ...cells, measurement, setpoint, error, command);
  row.onclick = (event) => event.target === link || String(getSelection()) || link.click();

  const lines = (cell, channels, key) => {
    const texts = channels.map((each) => quantityText(each[key], each));
    fill(cell, texts, () => channels.map((each) => element("div", "", ...quantity(each[key], each))));
  };

  function show(loop) {
    badges(status, loop);
    fill(reason, (reason.title = loop.alarms.map((alarm) => alarm.reason).join(" ") || loop.reason));
    reason.classList.toggle("bad", loop.alarms.length > 0);
    fill(mode, loop.mode);
    lines(measurement, loop.outputs, "value");
    lines(setpoint, loop.outputs, "setpoint");
    lines(command, loop.commands, "value");
    fill(error, percent(loop.error, 1));
    spark.show(loop.spark);
  }

  return { row, show };
}

function makeSpark() {
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", "0 -2 120 28");
  svg.ariaHidden = true;
  const lines = ["setpoint", "measurement"].map((name) => {
    const line = svg.appendChild(document.createElementNS(SVG, "polyline"));
    line.classList.add(name);
    return [name, line];
  });

  function show(series) {
    const known = Object.values(series).flat().filter((value) => value != null);
    const [low, high] = [Math.min(...known), Math.max(...known)];
    const height = (value) => 12 - (24 * (value - (low + high) / 2)) / Math.max(high - low, LEAST_SWING);
    for (const [name, line] of lines) {
      const step = 120 / Math.max(series[name].length - 1, 1);
      const points = series[name].map((value, i) => (value == null ? "" : `${i * step},${height(value)}`));
      line.setAttribute("points", points.join(" "));
    }
  }

  return { svg, show };
}
