// Asks before something is done, and shows how it went.

import { h, put } from "./dom.js";
import { problem } from "./parts.js";

// A modal dialog with a Cancel button, which its user places.
export class Modal {
  cancel = h("button", { type: "button", click: () => this.element.close() }, "Cancel");

  constructor(selector = "dialog") {
    // A browser may close a dialog at Escape whatever its `cancel` listener says, so the key is stopped too.
    const hold = (event) =>
      this.cancel.disabled && (event.type === "cancel" || event.key === "Escape") && event.preventDefault();
    const close = () => {
      if (this.cancel.disabled) return this.element.showModal();
      this.element.remove();
      removeEventListener("keydown", hold);
    };
    addEventListener("keydown", hold);
    this.element = h(selector, { "aria-labelledby": "question", cancel: hold, close });
  }

  show(title, ...content) {
    put(this.element, h("h2", { id: "question" }, title), content);
    document.body.appendChild(this.element).showModal();
    this.focus();
  }

  focus() {
    (this.element.querySelector("[autofocus]") ?? this.cancel).focus();
  }

  // A request that has been sent cannot be called back, so the dialog cannot be dismissed until it is answered.
  async lockedDuring(work) {
    this.element.ariaBusy = this.cancel.disabled = true;
    try {
      return await work;
    } finally {
      this.element.ariaBusy = this.cancel.disabled = false;
    }
  }
}

// `work` is given the values of the body's fields. What it returns takes the body's place; nothing closes the dialog.
export function askThen(title, body, label, work) {
  const dialog = new Modal(),
    failure = h("div"),
    proceed = h("button.primary", {}, label);
  async function submit(event) {
    event.preventDefault();
    const values = Object.fromEntries(new FormData(content));
    proceed.disabled = true;
    put(failure);
    try {
      const outcome = await dialog.lockedDuring(work(values));
      if (!outcome) return dialog.element.close();
      put(content, outcome, h("div.row.end", {}, dialog.cancel));
      put(dialog.cancel, "Close");
    } catch (error) {
      put(failure, problem(error));
    } finally {
      proceed.disabled = false;
    }
    dialog.focus();
  }
  const content = h("form", { submit }, body, failure, h("div.row.end", {}, dialog.cancel, proceed));
  dialog.show(title, content);
}

// `refusal` says why this device cannot do it, if it cannot.
export const guardedButton = (label, refusal, click) =>
  h("button", { type: "button", click, disabled: Boolean(refusal), title: refusal || null }, label);

export const choice = (attributes, label, remark) =>
  h("label.choice", {}, h("input", attributes), h("span", {}, label, remark && h("small.muted", {}, remark)));
