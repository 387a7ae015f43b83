// Inviting a device, removing one, and saving a recovery key.

import { askThen, choice, guardedButton } from "./dialog.js";
import { add, h } from "./dom.js";
import { field, toast } from "./parts.js";
import { refresh } from "./route.js";
import { ask } from "./server.js";
import { name, plain, sentence } from "./text.js";

const ROLES = [
  ["writer", "Writer", "Reads and changes files."],
  ["admin", "Admin", "Also invites and removes devices."],
  ["reader", "Reader", "Only reads files."],
  ["storage", "Storage", "Keeps a copy that it cannot read, as on a rented server."],
];

// Says why this device cannot do what only an admin can, or gives null.
export function unlessAdmin(status) {
  if (!status.member) return "This device is no longer a member.";
  const admins = status.members.filter((each) => each.role === "admin").map((each) => plain(each.name));
  return status.role === "admin" ? null : `Only an admin can do that: ${admins.join(", ")}.`;
}

export function inviteButton(status, chosen = "writer") {
  const title = chosen === "admin" ? "Invite an admin" : "Invite a device";
  const body = () => [
    ROLES.map(([value, label, remark]) =>
      choice({ type: "radio", name: "role", value, checked: value === chosen }, label, remark),
    ),
    h(
      "details",
      {},
      h("summary", {}, "It is on another network"),
      field("It finds this device at", { name: "address", placeholder: "host:port" }),
      field("Or this device calls it at", { name: "dial", placeholder: "server.example:7411" }),
    ),
  ];
  const work = async (values) =>
    invitation(
      await ask("invite", values),
      "Install OceanFS on the new device, and paste this line into a terminal there.",
      "It lets one device join within an hour, so send it as you would a password. Leave this device on.",
    );
  return guardedButton(`${title}…`, unlessAdmin(status), () => askThen(title, body(), "Make the invitation", work));
}

export function invitation(line, instruction, terms) {
  const text = h("code.paste", {}, line);
  async function click(event) {
    getSelection().selectAllChildren(text);
    event.target.textContent = await navigator.clipboard.writeText(line).then(
      () => "Copied",
      () => "Now press Ctrl+C",
    );
  }
  return [
    h("p", {}, instruction),
    text,
    h("p", {}, h("button.primary", { type: "button", autofocus: true, click }, "Copy")),
    h("p.muted", {}, terms),
  ];
}

export function removeButton(status, device, label = "Remove…") {
  const body = () => [
    h(
      "p",
      {},
      "It stops syncing, and cannot read what is written from now on. It keeps the files that it has, and work that is " +
        "only there stays only there. To come back, it must join anew.",
    ),
    status.members.some((each) => each.name === device && each.connected) &&
      h("p.muted", {}, sentence("If you still have it, `oceanfs-ctl retire` there hands over its work first.")),
    !status.quorum &&
      h(
        "p.banner.caution",
        {},
        sentence(
          "Nothing can commit at present, so this waits until enough devices are back. If they are gone for good, " +
            "run `oceanfs-ctl recover` here first.",
        ),
      ),
    choice({ type: "checkbox", name: "keys" }, "Also void the recovery keys that were saved from it"),
  ];
  async function work({ keys }) {
    await ask("revoke", { device, with_keys: keys != null });
    toast("Removed ", name(device), ".");
    refresh();
  }
  return guardedButton(label, unlessAdmin(status), () => askThen(["Remove ", name(device), "?"], body(), "Remove", work));
}

export function keyButton(status) {
  async function work(values) {
    const { file, is_at_risk } = await ask("save_key", values);
    refresh();
    return [
      h("p", {}, "The key is in ", h("code", {}, name(file)), ". Keep it safe, and apart from the devices."),
      is_at_risk && h("p.banner.caution", {}, "There it would be lost with this device's disk. Move it to another."),
    ];
  }
  function open() {
    const places = h("datalist", { id: "key-places" });
    const body = [
      h(
        "p",
        {},
        "If your devices are lost, this key brings the files back from any copy that is left. Whoever has it can read " +
          "them all. Save it on another disk, such as a memory stick.",
      ),
      field(["File on ", name(status.device)], {
        name: "file",
        list: "key-places",
        placeholder: "/media/usb/oceanfs-recovery.key",
        required: true,
        autofocus: true,
      }),
      places,
    ];
    askThen("Save a recovery key", body, "Save", work);
    const suggest = (files) => files.forEach((value) => add(places, h("option", { value })));
    ask("key_places").then(suggest, () => {}); // saving says what is wrong
  }
  return guardedButton("Save a recovery key…", unlessAdmin(status), open);
}
