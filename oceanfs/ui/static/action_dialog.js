// The dialog in which an action is previewed, confirmed and followed.
//
// An action is {title, about, label, ask, done}. `ask(token)` performs it, or with null previews it. `done(result)` is
// called once it has been performed. If it has `refused(paths)`, that takes over when things have changed since the
// preview; otherwise the dialog shows the change. If it `allowsBusy`, the reader may then let those files go on changing,
// and `ask` is also given their rows of the preview.

import { choice, Modal } from "./dialog.js";
import { h, put } from "./dom.js";
import { problem } from "./parts.js";
import { changedBetween, pagedList, previewView, rewrittenBetween } from "./previews.js";
import { link } from "./route.js";
import { ask } from "./server.js";
import { counted, number, pathName } from "./text.js";

const PROGRESS_MS = 300;

class ActionDialog extends Modal {
  #progress = h("div.row.progress", { role: "status" });
  notice = h("div");
  body = h("div");

  constructor(title, about = null, proceed = null) {
    super("dialog.action");
    const buttons = h("div.row.end", {}, this.cancel, proceed);
    this.show(title, about && h("p", {}, about), this.notice, this.body, this.#progress, buttons);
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

  performing(work) {
    put(this.notice);
    return this.lockedDuring(this.following(work));
  }

  fail(error) {
    put(this.notice, problem(error));
    put(this.cancel, "Close");
    this.cancel.focus();
  }
}

// `preview` is the one that was made when the reader was shown what they are choosing between, if there was one.
export async function confirmAction(action, preview = null) {
  const busyPaths = new Set();
  let offered = [];
  const show = async (shown) => {
    preview = shown;
    put(dialog.body, shown.changes.length ? await previewView(shown) : h("p.muted", {}, "Nothing would change."));
    proceed.disabled = !shown.changes.length;
  };
  const click = async (event) => {
    if (event.detail > 1) return; // The second half of a double click must not confirm what the first was refused.
    proceed.disabled = true;
    try {
      if (dialog.notice.querySelector("[name=busy]:checked")) offered.forEach((path) => busyPaths.add(path));
      const busy = preview.changes.filter((each) => busyPaths.has(each.path));
      const result = await dialog.performing(action.ask(preview.token, busy));
      const changed = result?.outcome === "refused" && changedBetween(preview, result);
      if (changed && !action.refused) {
        offered = action.allowsBusy ? rewrittenBetween(preview, result) : [];
        put(dialog.notice, await refusal(changed, result.when, dialog.element), offered.length > 0 && busyChoice(offered));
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

const busyChoice = (paths) =>
  choice(
    { type: "checkbox", name: "busy" },
    ["Go ahead even if ", paths.length > 1 ? counted(paths.length, "such file") : pathName(paths[0]), " should change again"],
    "This is for a file that is written all the time, such as a log. What it holds stays in the history.",
  );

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
