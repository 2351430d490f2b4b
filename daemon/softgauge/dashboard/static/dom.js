// Views describe elements, and `render` changes only what differs, so a refresh keeps focus, scroll and typing.
// A string only ever becomes a text node or an attribute's value: no text of the plant's can become markup.

const SVG = "http://www.w3.org/2000/svg";
const rendered = new WeakMap();

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** `selector` is a tag with fixed classes, as in "p.note". A `key` keeps an element's identity among its siblings. */
export function h(selector, props, ...children) {
  return { selector, props: props ?? {}, children: present(children) };
}

export function render(parent, ...children) {
  const focused = document.activeElement;
  reconcile(parent, present(children));
  // An element that is moved loses the focus.
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({ preventScroll: true });
}

function reconcile(parent, children) {
  const seen = new Map();
  const wanted = new Map(
    children.map((child) => {
      const kind = `${child.selector ?? ""}/${child.props?.key ?? ""}`;
      seen.set(kind, (seen.get(kind) ?? 0) + 1);
      return [`${kind}/${seen.get(kind)}`, child];
    }),
  );
  const kept = new Map();
  for (const node of [...parent.childNodes]) {
    const identity = rendered.get(node)?.identity;
    if (wanted.has(identity)) kept.set(identity, node);
    else node.remove();
  }
  let next = parent.firstChild;
  for (const [identity, child] of wanted) {
    const node = kept.get(identity) ?? create(parent, child);
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
    update(node, identity, child);
  }
}

function create(parent, child) {
  if (!child.selector) return document.createTextNode("");
  const [tag] = child.selector.split(".");
  return tag === "svg" || parent.namespaceURI === SVG
    ? document.createElementNS(SVG, tag)
    : document.createElement(tag);
}

function update(node, identity, child) {
  if (!child.selector) {
    if (node.data !== String(child)) node.data = child;
    rendered.set(node, { identity });
    return;
  }
  const [tag, ...classes] = child.selector.split(".");
  const { key, ...props } = { ...child.props, class: present([classes, child.props.class]).join(" ") || null };
  const before = rendered.get(node)?.props ?? {};
  for (const name of Object.keys({ ...before, ...props })) {
    const value = props[name] ?? null;
    if (value === (before[name] ?? null)) continue;
    if (name.startsWith("on") || name === "spec") node[name] = value;
    else if (value === null || value === false) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  rendered.set(node, { identity, props });
  // A custom element draws its own content.
  if (!tag.includes("-")) reconcile(node, child.children);
}
