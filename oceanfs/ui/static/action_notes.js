// Marks a restore, a resolution or an undo in the timeline.

import { undoButton } from "./actions.js";
import { h } from "./dom.js";
import { counted, name, pathName, whenName } from "./text.js";

const KEPT = { original: "the original", copy: "the copy", both: "both sides", deletion: "the deletion" };
const UNDONE = { restore: "restore", resolve: "resolution", unmerge: "unmerging", undo: "undoing" };

function deed({ kind, path, detail, conflicts }) {
  const subject = path == null ? "a path that is gone" : pathName(path);
  if (kind === "restore") return ["restored ", subject, ` as at ${whenName(detail)}`];
  if (kind === "unmerge") return ["turned a merge of ", subject, " back into both sides"];
  if (kind === "undo") return [`undid the ${UNDONE[detail]} of `, subject];
  return ["resolved ", conflicts > 1 && `${counted(conflicts, "conflict")} in `, subject, `, and kept ${KEPT[detail]}`];
}

export function actionNote(page, action) {
  return h(
    "div.row.action-note",
    {},
    h("span.grow", {}, name(action.device), " ", deed(action)),
    action.can_undo && undoButton(page, action.id),
  );
}
