// A setpoint program: where it has got to, and starting and stopping one.

import { duration, fill } from "./dom.js";

/** The figures of the program that is running, if one is. */
export function programFigures({ program }) {
  if (!program) return [];
  const { name, segment, segments, remaining, waiting } = program;
  return [
    [name == null ? "Program" : `Program ${name}`, `${segment} of ${segments}`, "The segment that is running"],
    [waiting ? "Time left, waiting" : "Time left", duration(remaining), "The clock stops while the program waits"],
  ];
}

/** The corners from `now` on, cut off after `reach` seconds: their times, and each one's list of setpoints. */
export function pathAhead({ program }, now, reach) {
  const corners = (program?.path ?? []).map(([seconds, setpoints]) => [seconds, [setpoints].flat()]);
  const beyond = corners.findIndex(([seconds]) => seconds > reach);
  if (beyond > 0) {
    const [[t0, y0], [t1, y1]] = corners.slice(beyond - 1);
    corners.splice(beyond, Infinity, [reach, y0.map((y, i) => y + ((y1[i] - y) * (reach - t0)) / (t1 - t0))]);
  }
  // A chart's times must rise, also at a step.
  return [corners.map(([seconds], i) => now + seconds + (i + 1) / 1e5), corners.map(([, setpoints]) => setpoints)];
}

/** `ask` makes a request after a question. Returns the function that shows a loop. */
export function programControls(part, name, ask) {
  const choice = part("#programs");
  part("#start").onclick = () => ask(`Start ${choice.value} on ${name}? It moves the setpoint.`, "program", choice.value);
  part("#stop").onclick = () => ask(`Stop the program on ${name}?`, "program", "stop");
  return ({ program, programs }) => {
    part("#program").hidden = !program && !programs.length;
    choice.hidden = part("#start").hidden = !programs.length;
    part("#stop").disabled = !program;
    fill(choice, programs, () => programs.map((each) => new Option(each, each)));
  };
}
