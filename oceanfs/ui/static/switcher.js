// The bar with each of the user's folders and its verdict. It is there once there are two.

import { h, update } from "./dom.js";
import { FOLDER, linkIn } from "./route.js";
import { ask } from "./server.js";
import { name, plain } from "./text.js";

const POLL_MS = 6000;
const bar = document.getElementById("folders");
let asked = 0;

export async function drawFolders() {
  const turn = ++asked,
    folders = await ask("all_folders", {}, null, "").catch(() => null);
  if (turn !== asked || !folders) return;
  const shown = FOLDER || folders.find((each) => each.is_home)?.key;
  const entry = ({ key, name: label, parent, verdict }) =>
    h(
      "a",
      { href: linkIn(key, "status"), "aria-current": key === shown && "true", title: plain(verdict.detail) },
      h(`span.light.${verdict.level}`),
      h(
        "span",
        {},
        h("strong", {}, name(label)),
        parent != null && h("span.muted", {}, " shared from ", name(parent)),
        h("small", {}, verdict.title),
      ),
    );
  update(bar, h("div", {}, folders.map(entry)));
  bar.hidden = folders.every((each) => each.key === shown);
}

// Apart from the status's own polling, so that a folder which does not answer holds up no other.
export async function followFolders() {
  if (!document.hidden || !asked) await drawFolders();
  setTimeout(followFolders, POLL_MS);
}
