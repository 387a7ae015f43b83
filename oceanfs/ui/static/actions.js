// The buttons that change the volume. Each lists what will happen and asks first, and can be undone afterwards.

import { confirmAction, performAtOnce } from "./action_dialog.js";
import { h } from "./dom.js";
import { sharedAt } from "./nesting.js";
import { toast } from "./parts.js";
import { go, refresh } from "./route.js";
import { ask } from "./server.js";
import { pathName, whenName } from "./text.js";

function actionButton(page, selector, label, click, refusal = null) {
  const title = page.overview.may_write ? refusal : "This device may only read.";
  return h(selector, { type: "button", click, disabled: title != null, title }, label);
}

function report(page, result, ...words) {
  toast(words, result.id != null && undoButton(page, result.id));
}

export function undoButton(page, id) {
  return actionButton(page, "button.undo", "Undo", async () => {
    const result = await performAtOnce("Undo", ask("undo", { id }));
    if (result == null) return;
    report(page, result, result.id == null ? "Nothing of that is left to undo." : "Undone.");
    refresh();
  });
}

// With a `when` of null, it brings back a deleted path as it last was.
export function restoreButton(page, { path }, when, label = "Restore…") {
  const action = {
    title: ["Restore ", pathName(path), "?"],
    about: [
      when == null ? "It comes back as it last was" : `It becomes what it was at ${whenName(when)}`,
      ", on every device. You can undo this.",
    ],
    label: "Restore",
    ask: (token, busy = []) => ask("restore", { path, when, token, busy }),
    allowsBusy: true,
    done: (result) => {
      report(page, result, "Restored ", pathName(path), ".");
      go("files", { path });
    },
  };
  const refusal = sharedAt(path) && "This is from before the directory was shared. Download it, and copy it in.";
  return actionButton(page, "button.primary", label, () => confirmAction(action), refusal);
}

// `name` is the path that names this one conflict, and `preview` was made when its sides were shown.
export function resolveButton(page, { name, path, keep, label, preview, refused }) {
  const action = {
    title: ["Resolve ", pathName(path), "?"],
    about: "It is no longer listed as a conflict, on any device. You can undo this.",
    label,
    ask: (token) => ask("resolve", { path: name, keep, token }),
    refused,
    done: (result) => {
      if (result == null) toast("Nothing was done, since ", pathName(path), " has been settled meanwhile.");
      else report(page, result, "Resolved ", pathName(path), ".");
      refresh();
    },
  };
  return actionButton(page, keep === "both" ? "button" : "button.primary", label, () => confirmAction(action, preview));
}

export function unmergeButton(page, { path, result }) {
  const action = {
    title: ["Turn ", pathName(path), " back into both sides?"],
    about: "It becomes a conflict, on every device. If it was edited since the merge, that stays too. You can undo this.",
    label: "Turn back",
    ask: (token) => ask("unmerge", { path, result, token }),
    done: (outcome) => {
      report(page, outcome, pathName(path), " is now a conflict.");
      refresh();
    },
  };
  return actionButton(page, "button", "Turn back into both sides…", () => confirmAction(action));
}
