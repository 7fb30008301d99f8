// The operator's requests. The service judges them; the page only asks and reports.

import { element, fill, titled, withUnit } from "./dom.js";
import { programControls } from "./program.js";
import { keptToken } from "./token.js";

const MODES = {
  observe: "No more commands will be sent.",
  manual: "The command will stay where it is until you set the output.",
  auto: "The controller will move the actuator.",
};

export function operatePanel(part, name, refresh) {
  const token = part("#token");
  const modes = [...part(".choice").children];
  let loop;
  token.value = keptToken();
  token.oninput = () => keptToken(token.value);

  function answer(text, kind = "bad") {
    part("#answer").className = kind;
    part("#answer").textContent = text;
    part("#answer").scrollIntoView({ block: "nearest" });
  }

  /** Whether the request was accepted. */
  async function send(request, body) {
    const secret = token.value.trim();
    if (/[^!-~]/.test(secret)) return answer("Refused: the token is wrong.");
    answer("Sending…", "quiet");
    let response;
    try {
      const headers = secret ? { Authorization: `Bearer ${secret}` } : {};
      const address = `api/loops/${encodeURIComponent(name)}/set/${request}`;
      response = await fetch(address, { method: "POST", headers, body, signal: AbortSignal.timeout(8000) });
    } catch {
      return answer("No answer. The request may or may not have been carried out.");
    }
    const { reason, error = response.statusText } = await response.json().catch(() => ({}));
    if (response.ok) answer(reason, "good");
    else answer(response.status === 422 ? error : `Refused: ${error}.`);
    if (response.status === 401) token.focus();
    refresh();
    return response.ok;
  }

  const ask = (question, request, body) => confirm(question) && send(request, body);
  for (const button of modes) {
    const { mode } = button.dataset;
    button.onclick = () => ask(`Put ${name} in ${mode}? ${MODES[mode]}`, "mode", mode);
  }
  part("#retune").onclick = () => ask(`Retune ${name}? In auto it moves the actuator to learn.`, "retune", "now");
  part("#rollback").onclick = () => ask(`Return ${name} to its previous model?`, "rollback", "now");
  part("#freeze").onclick = () => send("freeze", loop.frozen ? "off" : "on");
  const showProgram = programControls(part, name, ask);

  /** An input for each channel. One left empty keeps the present value, which it shows. */
  function numberForm(request, label, channels, ends, present) {
    const form = part(`#${request}`);
    const labels = channels.map((each) => [titled(label, each), withUnit(each[ends].join(" to "), each.unit)]);
    const button = form.querySelector("button");
    fill(form, labels, () => [
      ...labels.map(([title, range]) => {
        const caption = element("span", "", title, " ", element("small", "", range));
        return element("label", "field", caption, element("input"));
      }),
      button,
    ]);
    const inputs = [...form.querySelectorAll("input")];
    inputs.forEach((input, i) => {
      // A phone's decimal keypad has no minus.
      input.inputMode = channels[i][ends][0] < 0 ? "text" : "decimal";
      const value = channels[i][present];
      input.placeholder = value == null ? "" : Number(value.toPrecision(6));
    });
    form.onsubmit = async (event) => {
      event.preventDefault();
      if (inputs.every((input) => !input.value.trim())) return answer(`Type the new ${request} first.`);
      // Such a keypad may have a comma for its point, but 1,000 could mean either and is left to be refused.
      const typed = (input) => input.value.trim().replace(/^([-+]?\d*),(\d{1,2})$/, "$1.$2");
      // Of a split range, the side that is left empty goes off.
      const untyped = (each) => (request === "output" && loop.side ? each.range[0] : (each[present] ?? ""));
      const texts = inputs.map((input, i) => typed(input) || String(untyped(channels[i])));
      if (await send(request, texts.length > 1 ? `[${texts}]` : texts[0])) form.reset();
    };
  }

  function show(latest) {
    loop = latest;
    const { writable } = loop.instance;
    part("fieldset").disabled = part("#token-field").hidden = !writable;
    part("#read-only").hidden = writable;
    for (const button of modes) button.ariaPressed = button.dataset.mode === loop.mode;
    fill(part("#freeze"), loop.frozen ? "Unfreeze" : "Freeze");
    showProgram(loop);
    numberForm("setpoint", "Setpoint", loop.outputs, "limits", "setpoint");
    numberForm("output", "Output", loop.commands, "range", "value");
    for (const control of part("#output").elements) control.disabled = loop.mode !== "manual";
  }

  part("fieldset").disabled = true;
  return { show };
}
