// Asks before something is done, and shows how it went.

import { h, put } from "./dom.js";
import { problem, toast } from "./parts.js";
import { sentence } from "./text.js";

// `work` is given the values of the body's fields. What it returns takes the body's place; nothing closes the dialog.
// Work that has begun cannot be called back, so meanwhile neither can the dialog be cancelled.
export function askThen(title, body, label, work) {
  const failure = h("div"),
    cancel = h("button", { type: "button", click: () => dialog.close() }, "Cancel"),
    proceed = h("button.primary", {}, label);
  async function submit(event) {
    event.preventDefault();
    const values = Object.fromEntries(new FormData(content));
    proceed.disabled = cancel.disabled = true;
    dialog.ariaBusy = "true";
    put(failure);
    try {
      const outcome = await work(values);
      if (!outcome) return dialog.close();
      put(content, outcome, h("div.row.end", {}, cancel));
      cancel.textContent = "Close";
      if (!dialog.open) document.body.appendChild(dialog).showModal();
    } catch (error) {
      put(failure, problem(error));
      if (!dialog.open) toast(sentence(error.message));
    } finally {
      proceed.disabled = cancel.disabled = false;
      dialog.ariaBusy = "false";
    }
    (content.querySelector("[autofocus]") ?? cancel).focus();
  }
  const content = h("form", { submit }, body, failure, h("div.row.end", {}, cancel, proceed));
  const dialog = h(
    "dialog",
    {
      "aria-labelledby": "question",
      cancel: (event) => cancel.disabled && event.preventDefault(),
      close: () => dialog.remove(),
    },
    h("h2", { id: "question" }, title),
    content,
  );
  document.body.appendChild(dialog).showModal();
  (content.querySelector("[autofocus]") ?? cancel).focus();
}

// `refusal` says why this device cannot do it, if it cannot.
export const guardedButton = (label, refusal, click) =>
  h("button", { type: "button", click, disabled: Boolean(refusal), title: refusal || null }, label);

export const choice = (attributes, label, remark) =>
  h("label.choice", {}, h("input", attributes), h("span", {}, label, remark && h("small.muted", {}, remark)));
