// The buttons that mend what the verdict or a warning names. `remedies.py` chooses them.

import { askThen, guardedButton } from "./dialog.js";
import { h } from "./dom.js";
import { inviteButton, keyButton, removeButton, unlessAdmin } from "./membership.js";
import { nesting } from "./nesting.js";
import { toast } from "./parts.js";
import { link, linkIn, refresh } from "./route.js";
import { ask } from "./server.js";
import { counted, name, number, pathName, sentence } from "./text.js";

const LISTED_PATHS = 10;
// A shared directory takes its owner's devices, votes and keys from the folder that it is in.
const FOLLOW_THE_TOP = new Set(["invite", "invite_admin", "save_key", "remove", "go_online", "unproxy"]);

const BUTTONS = {
  invite: ({ status }) => inviteButton(status),
  invite_admin: ({ status }) => inviteButton(status, "admin"),
  save_key: ({ status }) => keyButton(status),
  remove: ({ status }, device) => removeButton(status, device, ["Remove ", name(device), "…"]),
  go_online: () => atOnce("Go online", "go_online", "This device is online."),
  unproxy: () => atOnce("Take the vote back", "unproxy", "This device has its vote back."),
  files: () => h("a.button", { href: link("files") }, "Download your work"),
  space: () => h("a.button", { href: link("space") }, "See what takes the space"),
  snapshots: () => h("a.button", { href: link("snapshots") }, "See the snapshots"),
  conflicts: () => h("a.button", { href: link("conflicts") }, "See the conflicts"),
  go_back: (_, old) => h("a.button", { href: link("compare", { old }) }, "See what changed, or go back"),
  resume_voting: () => afterAsking("Vote again", null, resumeVoting),
  take_in: () => afterAsking("Take them in", null, takeIn),
  repair: () => afterAsking("Check and repair", null, repair),
  undo_losses: (known) => afterAsking("Bring it back", unlessAdmin(known.status), () => undoLosses(known)),
  confirm_losses: (known) => afterAsking("Let it go", unlessAdmin(known.status), () => confirmLosses(known)),
};

export function remedyButtons(remedies, { overview: { status, guarded }, guarded: sentences }) {
  const known = { status, losses: guarded.map(({ kind }, at) => ({ kind, words: sentences[at] })) };
  const [top] = nesting.above,
    isForTop = ({ action, subject }) => top && FOLLOW_THE_TOP.has(action) && !nesting.guests.includes(subject);
  const buttons = remedies.filter((each) => !isForTop(each)).map(({ action, subject }) => BUTTONS[action](known, subject));
  if (remedies.some(isForTop))
    buttons.push(h("a.button", { href: linkIn(top.folder, "status") }, "Mend it in the whole folder"));
  return buttons.length > 0 && h("div.row.remedies", {}, buttons);
}

function atOnce(label, question, done) {
  const report = (words) => {
    toast(sentence(words));
    refresh();
  };
  return guardedButton(label, null, () => ask(question).then(() => done, (error) => error.message).then(report));
}

function afterAsking(label, refusal, describe) {
  return guardedButton(`${label}…`, refusal, () => {
    const { body, work } = describe();
    askThen(`${label}?`, body, label, () => work().finally(refresh));
  });
}

const paragraphs = (losses) => losses.map((each) => h("p.muted", {}, sentence(each.words)));

const resumeVoting = () => ({
  body: h(
    "p",
    {},
    "Do this only if this is the device's newest state and no other copy of it runs, or if the devices that it waits " +
      "for are gone for good. Otherwise one of them may end up on another history, and have to join anew.",
  ),
  work: () => ask("resume_voting").then(() => toast("This device votes again.")),
});

const repair = () => ({
  body: h(
    "p",
    {},
    "This reads all that is stored here, and fetches what is damaged from the other devices or the archive. Have " +
      "them connected. On a large volume it takes a long time.",
  ),
  async work() {
    const { clean, repaired_blocks, paths } = await ask("repair");
    return [
      h("p", {}, `Repaired ${counted(repaired_blocks, "block")}. `, clean && "Nothing is damaged now."),
      !clean && h("p.banner.bad", {}, sentence("Some damage is left; `oceanfs-ctl fsck` lists it all.")),
      paths.slice(0, LISTED_PATHS).map((path) => h("p", {}, pathName(path))),
    ];
  },
});

const takeIn = () => ({
  body: h("p", {}, "This tries again to move the files that lie beneath the mount into the volume, and waits for that."),
  async work() {
    const { problem, skipped } = await ask("take_in");
    if (problem != null) throw new Error(problem);
    return [
      h("p", {}, skipped.length ? `${counted(skipped.length, "path")} could not be taken in.` : "They are taken in."),
      skipped.slice(0, LISTED_PATHS).map(({ path, reason }) => h("p", {}, pathName(path), ": ", name(reason))),
    ];
  },
});

const undoLosses = ({ losses }) => ({
  body: [
    h("p", {}, "This cancels each drop of history and purge that still waits, and brings back deleted snapshots."),
    paragraphs(losses.filter((each) => each.kind !== "mass_change")),
  ],
  async work() {
    const { history, purges, snapshots } = await ask("undo_losses");
    return [
      history && h("p", {}, "The history stays, on every device that still has it."),
      purges > 0 && h("p", {}, `Cancelled ${counted(purges, "purge")}.`),
      snapshots.map((each) => h("p", {}, "Brought back the snapshot ", name(each), ".")),
      !history && !purges && !snapshots.length && h("p", {}, "There was nothing left to bring back."),
    ];
  },
});

const confirmLosses = ({ status, losses }) => ({
  body: [
    h(
      "p",
      {},
      `Every device stops guarding the past against what happened up to version ${number(status.version)}, which is ` +
        "all of the following. What then goes cannot be brought back.",
    ),
    paragraphs(losses),
  ],
  work: () => ask("confirm_losses", { up_to: status.version }).then(() => toast("That is confirmed.")),
});
