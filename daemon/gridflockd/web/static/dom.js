// Building and updating elements. Text only ever becomes text nodes, so an id cannot be markup.

const SVG = "http://www.w3.org/2000/svg";

export const byId = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter((child) => child);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS(SVG, tag), attributes, children);

/** Change `parent` in place to hold `children`, so that focus, selections and clicks survive. */
export function update(parent, ...children) {
  const focused = parent.contains(document.activeElement) ? document.activeElement : null;
  const target = focused?.getAttribute("href");
  patch(parent, [...html("div", {}, children).childNodes]);
  if (target && (!focused.isConnected || focused.getAttribute("href") !== target)) {
    // The rows have moved; the focus goes with its link.
    const links = [...parent.querySelectorAll("a")];
    links.find((link) => link.getAttribute("href") === target)?.focus({ preventScroll: true });
  }
}

function patch(parent, wanted) {
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((fresh, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(fresh);
    else if (old.isEqualNode(fresh)) return;
    else if (old.nodeName !== fresh.nodeName || !(old instanceof Element)) old.replaceWith(fresh);
    else {
      for (const name of old.getAttributeNames()) {
        if (!fresh.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
      patch(old, [...fresh.childNodes]);
    }
  });
}
