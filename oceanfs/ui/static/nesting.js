// How the folder that is shown stands to the others, as the server last said.

export const nesting = { folder: null, shared: [], above: [], guests: [] };

// For a path at or below a shared directory: that directory, its folder, and the path in there.
export function sharedAt(whole = "") {
  const found = nesting.shared.find(({ path }) => `${whole}/`.startsWith(`${path}/`));
  return found && { directory: found.path, folder: found.folder, path: whole.slice(found.path.length + 1) };
}
