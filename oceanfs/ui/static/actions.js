// What changes the volume. Each asks first, and says what will happen.

import { h, put } from "./dom.js";
import { problem } from "./parts.js";
import { go, refresh } from "./route.js";
import { ask } from "./server.js";
import { number, pathName, whenName } from "./text.js";

const TOAST_MS = 6000;
const LISTED_CHANGES = 6;
const UNDOING = {
  added: "remove",
  removed: "bring back",
  renamed: "rename back",
  modified: "revert",
  attributes: "revert",
};
let toastTimer;

function toast(...words) {
  const element = document.getElementById("toast");
  put(element, words);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => put(element), TOAST_MS);
}

function confirmThen(title, body, label, work) {
  const failure = h("div");
  const click = async () => {
    proceed.disabled = true;
    try {
      await work();
      dialog.close();
    } catch (error) {
      put(failure, problem(error));
      if (!dialog.open) toast(error.message);
      proceed.disabled = false;
    }
  };
  const proceed = h("button.primary", { type: "button", click }, label);
  const cancel = h("button", { type: "button", autofocus: true, click: () => dialog.close() }, "Cancel");
  const dialog = h(
    "dialog",
    { "aria-labelledby": "question", close: () => dialog.remove() },
    h("h2", { id: "question" }, title),
    body,
    failure,
    h("div.row.end", {}, cancel, proceed),
  );
  document.body.append(dialog);
  dialog.showModal();
}

function actionButton(page, selector, label, click) {
  const title = page.overview.may_write ? null : "This device may only read.";
  return h(selector, { type: "button", click, disabled: title != null, title }, label);
}

// A file that another has replaced shows as two changes, and restoring it is one.
function onePerPath(changes) {
  const byPath = new Map();
  for (const each of changes) byPath.set(each.path, byPath.has(each.path) ? { ...each, change: "modified" } : each);
  return [...byPath.values()];
}

async function forecast(path, when, element) {
  try {
    const { changes: found, cursor } = await ask("diff", { old: when, new: null, path, cursor: null });
    const changes = onePerPath(found);
    const rest = Math.max(changes.length - LISTED_CHANGES, 0);
    const row = (each) => h("li.change", {}, h("span.tag", {}, UNDOING[each.change]), pathName(each.path));
    put(
      element,
      changes.slice(0, LISTED_CHANGES).map(row),
      cursor ? h("li.muted", {}, "and perhaps many more") : rest > 0 && h("li.muted", {}, `and ${number(rest)} more`),
      !cursor && !changes.length && h("li.muted", {}, "Nothing has changed since then."),
    );
  } catch (error) {
    put(element, h("li", {}, problem(error)));
  }
}

export function restoreButton(page, { path, kind }, when) {
  const work = async () => {
    const changed = await ask("restore", { path, when });
    toast(changed ? "Restored " : "Already as it was: ", pathName(path), ".");
    go("files", { path });
  };
  return actionButton(page, "button.primary", "Restore…", () => {
    const effects = h("ul.changes");
    const body = [
      h(
        "p",
        {},
        `It becomes what it was at ${whenName(when)}, on every device. `,
        kind === "directory" && "Whatever was added to it since then is removed. ",
        "What is there now stays in the timeline, like any other version.",
      ),
      effects,
    ];
    confirmThen(["Restore ", pathName(path), "?"], body, "Restore", work);
    forecast(path, when, effects);
  });
}

// The copy's path names one conflict, although a file may have several.
export function resolveButton(page, conflict, keepCopy, label) {
  const work = async () => {
    await ask("resolve", { path: conflict.copy ?? conflict.path, keep_copy: keepCopy });
    toast("Resolved ", pathName(conflict.path), ".");
    refresh();
  };
  const effect =
    conflict.copy == null
      ? ["It stays as it is, and is no longer listed as a conflict."]
      : keepCopy
        ? [pathName(conflict.copy), " takes the original's place. The original stays in the timeline."]
        : [pathName(conflict.copy), " is removed, and stays in the timeline."];
  return actionButton(page, "button.primary", label, () =>
    confirmThen(["Resolve ", pathName(conflict.path), "?"], h("p", {}, effect), label, work),
  );
}
