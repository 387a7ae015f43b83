// The dialog in which an action is previewed, confirmed and followed.
//
// An action is {title, about, label, ask, done}. `ask(token)` performs it, or with null previews it. `done(result)` is
// called once it has been performed. If it has `refused(paths)`, that takes over when things have changed since the
// preview; otherwise the dialog shows the change.

import { h, put } from "./dom.js";
import { problem } from "./parts.js";
import { changedBetween, pagedList, previewView } from "./previews.js";
import { link } from "./route.js";
import { ask } from "./server.js";
import { number, pathName } from "./text.js";

const PROGRESS_MS = 300;

class ActionDialog {
  #isLocked = false;
  #progress = h("div.row.progress", { role: "status" });
  #cancel = h("button", { type: "button", autofocus: true, click: () => this.element.close() }, "Cancel");
  notice = h("div");
  body = h("div");

  constructor(title, about = null, proceed = null) {
    // A browser may close a dialog at Escape whatever its `cancel` listener says, so the key is stopped too.
    const hold = (event) => this.#isLocked && (event.type === "cancel" || event.key === "Escape") && event.preventDefault();
    const close = () => {
      if (this.#isLocked) return this.element.showModal();
      this.element.remove();
      removeEventListener("keydown", hold);
    };
    addEventListener("keydown", hold);
    this.element = h(
      "dialog.action",
      { "aria-labelledby": "question", cancel: hold, close },
      h("h2", { id: "question" }, title),
      about && h("p", {}, about),
      this.notice,
      this.body,
      this.#progress,
      h("div.row.end", {}, this.#cancel, proceed),
    );
    document.body.append(this.element);
    this.element.showModal();
  }

  // Shows the daemon's progress until the work has ended.
  async following(work) {
    let isRunning = true;
    const show = ({ stage, unit, done, total }) =>
      put(
        this.#progress,
        h("progress", total ? { value: done, max: total } : {}),
        h("span.muted", {}, stage, unit && `: ${number(done)} ${unit}`),
      );
    const poll = async () => {
      const reading = isRunning && this.element.open && (await ask("action_progress").catch(() => null));
      if (!isRunning || !reading) return;
      show(reading);
      setTimeout(poll, PROGRESS_MS);
    };
    show({ stage: "Preparing" });
    setTimeout(poll, PROGRESS_MS);
    try {
      return await work;
    } finally {
      isRunning = false;
      put(this.#progress);
    }
  }

  // A request that has been sent cannot be called back, so the dialog cannot be dismissed until it is answered.
  async performing(work) {
    this.#isLocked = this.#cancel.disabled = true;
    put(this.notice);
    try {
      return await this.following(work);
    } finally {
      this.#isLocked = this.#cancel.disabled = false;
    }
  }

  fail(error) {
    put(this.notice, problem(error));
    put(this.#cancel, "Close");
    this.#cancel.focus();
  }
}

// `preview` is the one that was made when the reader was shown what they are choosing between, if there was one.
export async function confirmAction(action, preview = null) {
  const show = async (shown) => {
    preview = shown;
    put(dialog.body, shown.changes.length ? await previewView(shown) : h("p.muted", {}, "Nothing would change."));
    proceed.disabled = !shown.changes.length;
  };
  const click = async (event) => {
    if (event.detail > 1) return; // The second half of a double click must not confirm what the first was refused.
    proceed.disabled = true;
    try {
      const result = await dialog.performing(action.ask(preview.token));
      const changed = result?.outcome === "refused" && changedBetween(preview, result);
      if (changed && !action.refused) {
        put(dialog.notice, await refusal(changed, result.when, dialog.element));
        return await show(result);
      }
      dialog.element.close();
      if (changed) action.refused(changed);
      else action.done(result);
    } catch (error) {
      dialog.fail(error);
      proceed.disabled = false;
    }
  };
  const proceed = h("button.primary", { type: "button", click, disabled: true }, action.label);
  const dialog = new ActionDialog(action.title, action.about, proceed);
  try {
    await show(preview ?? (await dialog.following(action.ask(null))));
  } catch (error) {
    dialog.fail(error);
  }
}

// Runs what needs no confirming. Returns its result, or null if it failed, which the dialog then says.
export async function performAtOnce(title, work) {
  const dialog = new ActionDialog(title);
  try {
    const result = await dialog.performing(work);
    dialog.element.close();
    return result;
  } catch (error) {
    dialog.fail(error);
    return null;
  }
}

async function refusal(paths, when, dialog) {
  const row = (path) => {
    const href = when == null ? link("files", { path }) : link("compare", { path, old: when });
    return h("li", {}, h("a", { href, click: () => dialog.close() }, pathName(path)));
  };
  return h(
    "div.banner.caution",
    { role: "alert" },
    "Nothing was done, since this has changed meanwhile:",
    h("div.preview", {}, await pagedList(".changed", paths, row)),
    "Below is what would happen now.",
  );
}
