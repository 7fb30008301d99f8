// Chooses the view from the address, and keeps it fed.

import { fill } from "./dom.js";
import { fleetView } from "./fleet.js";
import { loopView } from "./loop.js";
import { takeToken } from "./token.js";

// Milliseconds: the pause between refreshes, and the silence after which the page says it is stale.
const PAUSE = 1000;
const PATIENCE = 8000;
// A page rests this many times as long as its last answer took, so that a busy service is asked less.
const REST = 10;

const main = document.querySelector("main");
let view, timer, pending;
let fleetAddress = "#";

function showLink(kind, text, trouble = "") {
  const link = document.getElementById("link");
  link.className = `badge ${kind}`;
  fill(link, text);
  const banner = document.getElementById("trouble");
  banner.hidden = !trouble;
  fill(banner, trouble);
  main.classList.toggle("stale", Boolean(trouble));
}

function showInstance({ name, version, connected, loops }) {
  fill(document.getElementById("instance"), `${name} · ${version}`);
  if (connected) showLink("controlling", "Live");
  else if (loops) showLink("attention", "No broker");
  else showLink("commissioning", "Starting");
}

async function refresh() {
  clearTimeout(timer);
  pending?.abort();
  const request = (pending = new AbortController());
  const giveUp = setTimeout(() => request.abort(), PATIENCE);
  const start = performance.now();
  let answer = null;
  try {
    const response = await fetch(view.address(), { signal: request.signal });
    answer = await response.json();
  } catch {
    // Reported below, unless a newer request has taken this one's place.
  }
  clearTimeout(giveUp);
  if (request !== pending) return;
  const pause = Math.min(Math.max(PAUSE, REST * (performance.now() - start)), 5 * PAUSE);
  if (!document.hidden) timer = setTimeout(refresh, pause);
  if (!answer) {
    showLink("attention", "No answer", "The service does not answer, so what is shown is out of date.");
  } else if (answer.error) {
    showLink("attention", "Not found", `Nothing to show: ${answer.error}.`);
  } else {
    showInstance(answer.instance);
    view.show(answer);
  }
}

function route() {
  const query = new URLSearchParams(location.hash.slice(1));
  takeToken(query);
  const moved = Boolean(view);
  view?.close();
  if (query.has("loop")) view = loopView(main, query.get("loop"), fleetAddress, refresh);
  else view = fleetView(main, query, (address) => (fleetAddress = address), refresh);
  if (moved) main.focus({ preventScroll: true });
  scrollTo(0, 0);
  refresh();
}

addEventListener("hashchange", route);
addEventListener("keydown", (event) => view.press(event));
document.addEventListener("visibilitychange", () => document.hidden || refresh());
route();
