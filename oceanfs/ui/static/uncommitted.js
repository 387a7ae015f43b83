// The files whose changes have not committed.

import { h } from "./dom.js";
import { changeRow } from "./parts.js";
import { link } from "./route.js";
import { ask } from "./server.js";
import { pathName } from "./text.js";

const PATIENCE_MS = 500;
let asking = null,
  known = null;

// It asks only when something has changed. A slow answer does not hold up the status, and is shown the next time.
async function changesIn({ version, vguid, pending, last_update }) {
  const state = [vguid, pending, last_update].join();
  if (known?.state !== state)
    asking ??= ask("uncommitted", { version })
      .then(
        (found) => (known = { ...found, state, vguid }),
        () => (known = null),
      )
      .finally(() => (asking = null));
  await Promise.race([asking, new Promise((resolve) => setTimeout(resolve, PATIENCE_MS))]);
  return known?.vguid === vguid ? known : null;
}

export async function uncommitted(status) {
  const { changes = [], has_more } = (status.pending > 0 && status.role !== "storage" && (await changesIn(status))) || {};
  const stillOpen = (path) =>
    h("li.change", {}, h("span.tag", {}, "still open"), h("a", { href: link("files", { path }) }, pathName(path)));
  return (
    changes.length + status.unfinished.length > 0 && [
      h("h2", {}, "Not committed yet"),
      h(
        "ul.card.changes.uncommitted",
        {},
        changes.map((each) => changeRow(each, status.version, null)),
        status.unfinished.map(stillOpen),
        has_more && h("li", {}, h("a", { href: link("compare", { old: status.version }) }, "See them all")),
      ),
    ]
  );
}
