// Sharing a directory, its guests, and unsharing it.

import { askThen, choice, guardedButton } from "./dialog.js";
import { h, icon } from "./dom.js";
import { invitation, unlessAdmin } from "./membership.js";
import { nesting, sharedAt } from "./nesting.js";
import { field, toast } from "./parts.js";
import { linkIn, refresh } from "./route.js";
import { ask } from "./server.js";
import { drawFolders } from "./switcher.js";
import { name, pathName } from "./text.js";

const ROLES = [
  ["writer", "Writer", "Reads, changes and deletes files there."],
  ["reader", "Reader", "Only reads them."],
];

// `folder` is the one that the directory is in. Without it, that is the one shown.
function shareDialog(title, about, path, folder) {
  const body = [
    h("p", {}, about),
    ROLES.map(([value, label, remark], at) => choice({ type: "radio", name: "role", value, checked: !at }, label, remark)),
    h(
      "details",
      {},
      h("summary", {}, "The guest is on another network"),
      field("They find this device at", { name: "address", placeholder: "host:port" }),
    ),
  ];
  async function work(values) {
    const line = await ask("share", { path, ...values }, null, folder);
    drawFolders();
    document.querySelector("dialog").addEventListener("close", refresh);
    return invitation(
      line,
      "Your guest installs OceanFS, and pastes this line into a terminal.",
      "It lets one device join within 7 days, so send it as you would a password. Leave this device on.",
    );
  }
  askThen(title, body, folder ? "Make the invitation" : "Share", work);
}

export function shareButton(status, path) {
  const about =
    "The guest gets what is in it now, and all that follows. They get nothing outside it, and none of its past. " +
    "It stays where it is on your devices.";
  const open = () => shareDialog(["Share ", pathName(path), "?"], about, path);
  return guardedButton("Share…", unlessAdmin(status), open);
}

function guestButton(status, { folder, path }) {
  const about = "The guest gets what is in it now, and its history since it was first shared.";
  const open = () => shareDialog(["Invite a guest to ", pathName(path), "?"], about, path, folder);
  return guardedButton("Invite a guest…", unlessAdmin(status), open);
}

function revokeButton(status, device) {
  const body = () =>
    h("p", {}, "They get no more changes, and can make none. They keep the files that they have, and you keep their work so far.");
  async function work() {
    await ask("revoke", { device, with_keys: false });
    toast("Revoked ", name(device), ".");
    refresh();
  }
  return guardedButton("Revoke…", unlessAdmin(status), () => askThen(["Revoke ", name(device), "?"], body(), "Revoke", work));
}

function unshareButton(status, { folder, path }) {
  const body = () =>
    h(
      "p",
      {},
      "It becomes an ordinary directory again, with the files that it has now. Every guest is shut out, and keeps the " +
        "files that they have. Work that a guest has not yet sent stays with them.",
    );
  async function work() {
    await ask("unshare", { path }, null, folder);
    location.replace(linkIn(folder, "files", { path }));
  }
  return guardedButton("Unshare…", unlessAdmin(status), () => askThen(["Unshare ", pathName(path), "?"], body(), "Unshare", work));
}

// The way to what the parent keeps of a path from before the share.
export function earlierHistory(path) {
  const parent = nesting.above.at(-1);
  if (!parent) return null;
  const href = linkIn(parent.folder, "timeline", { path: path ? `${parent.path}/${path}` : parent.path });
  return h("a.button", { href }, "History before sharing");
}

// Who a shared directory is shared with. Null for a folder that is not shown in another.
export function guestsCard(status) {
  const parent = nesting.above.at(-1);
  if (!parent) return null;
  const guests = status.members.filter((each) => nesting.guests.includes(each.name));
  const row = (guest) =>
    h(
      "li.row",
      {},
      h("strong", {}, name(guest.name)),
      h("span.muted.grow", {}, `${guest.role} · ${guest.connected ? "connected" : "not connected"}`),
      revokeButton(status, guest.name),
    );
  return h(
    "section.card.guests",
    {},
    h(
      "div.row",
      {},
      icon("shared"),
      h("span.grow", {}, guests.length ? "Shared with" : "This directory is shared, and has no guest at present."),
      guestButton(status, parent),
      earlierHistory(""),
      unshareButton(status, parent),
    ),
    guests.length > 0 && h("ul", {}, guests.map(row)),
  );
}

// For a view of this folder's own records of a path that is now in a shared directory.
export function sharedNotice(path) {
  const found = sharedAt(path);
  return (
    found &&
    h(
      "p.banner.shared",
      {},
      pathName(found.directory),
      " is shared, and this is its history from before that. ",
      h("a", { href: linkIn(found.folder, "files", { path: found.path }) }, "Its present files"),
      " and ",
      h("a", { href: linkIn(found.folder, "timeline", { path: found.path }) }, "its later history"),
      " are in a folder of their own.",
    )
  );
}
