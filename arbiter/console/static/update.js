// Changing the page in place. A node that stays keeps the focus, a click under way, and a selection.

/** Make `nodes` the children of `parent`, and touch only those that come, go or move. */
export function arrange(parent, nodes) {
  const [kept, focused] = [new Set(nodes), document.activeElement];
  for (const child of [...parent.childNodes]) if (!kept.has(child)) child.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
  if (focused !== document.activeElement) focused?.focus({ preventScroll: true });
}

/** Make the children of `parent` look like `fresh`. Nodes are paired by their `key`, or else by place. */
export function update(parent, fresh) {
  const identity = (node, index) => (node.key === undefined ? `${index} ${node.nodeName}` : `key ${node.key}`);
  const old = new Map([...parent.childNodes].map((node, index) => [identity(node, index), node]));
  arrange(parent, fresh.filter(Boolean).map((node, index) => merged(old.get(identity(node, index)), node)));
}

function merged(old, fresh) {
  if (!old) return fresh;
  if (old instanceof HTMLFormElement) return old; // It holds what has been typed.
  if (old instanceof Text) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (name === "style") old.style.cssText = value; // The page's policy refuses the attribute.
    else if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  old.onclick = fresh.onclick;
  update(old, [...fresh.childNodes]);
  return old;
}
