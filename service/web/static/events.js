// A loop's events, newest first. A run of accepted requests takes one row, so that decisions stay in sight.

import { element, fill, moment, spaced } from "./dom.js";

const WARNING = /lost|fault|tripped|refused|failed|damaged|astray|bad_reading|fallback|rolled_back|no_|unsent|unconfirmed|warning|guard_engaged/;

function runs(events) {
  const found = [];
  for (const event of events.toReversed()) {
    if (event.kind === "request_accepted" && found.at(-1)?.[0].kind === event.kind) found.at(-1).push(event);
    else found.push([event]);
  }
  return found;
}

const when = ({ time }) => element("time", "quiet", moment(new Date(time)));

/** Returns the function that shows a loop's events in `list`. */
export function eventList(list) {
  let unfolded = false;
  let standing = [];

  function row([event, ...earlier]) {
    const title = element("b", WARNING.test(event.kind) || standing.includes(event.kind) ? "bad" : "", spaced(event.kind));
    const item = element("li", "", when(event), title, element("div", "", event.reason));
    if (earlier.length) {
      const lines = earlier.map((each) => element("div", "", when(each), each.reason));
      const fold = element("details", "quiet", element("summary", "", `${earlier.length} earlier`), ...lines);
      fold.open = unfolded;
      fold.ontoggle = () => (unfolded = fold.open);
      item.append(fold);
    }
    return item;
  }

  const build = (events) =>
    events.length ? runs(events).map(row) : [element("li", "empty", "Nothing has happened yet.")];
  return ({ events, alarms }) => {
    standing = alarms.map(({ kind }) => kind);
    fill(list, events, build);
  };
}
