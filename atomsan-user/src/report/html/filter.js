// Searches, filters and regroups the findings. It never turns text into markup.
const controls = document.getElementById("controls");
if (controls) {
  const all = (selector, root = document) => [...root.querySelectorAll(selector)];
  const [search, grouped, shown] = ["search", "grouped", "shown"].map(id => document.getElementById(id));
  const findings = all(".violation");
  // The lines around an event's own are left out, or a search would find a finding's neighbours.
  const searchable = "summary, mark, .stack li, .facts dd, .command";
  const texts = new Map();
  const textOf = finding => {
    if (!texts.has(finding)) {
      texts.set(finding, all(searchable, finding).map(part => part.textContent).join("\n").toLowerCase());
    }
    return texts.get(finding);
  };

  const filter = () => {
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const classes = all("[name=class]:checked").map(box => box.value);
    for (const finding of findings) {
      const matches = classes.includes(finding.dataset.class) && words.every(word => textOf(finding).includes(word));
      finding.hidden = !matches;
    }
    for (const container of all(".group, .list")) {
      container.hidden = !container.querySelector(".violation:not([hidden])");
    }
    shown.textContent = `${findings.filter(finding => !finding.hidden).length} of ${findings.length} shown`;
  };

  const layout = new Map(all(".group, .list").map(container => [container, [...container.children]]));
  const regroup = () => {
    for (const [container, children] of layout) container.append(...children);
    for (const list of grouped.checked ? [] : all(".list")) {
      list.append(...all(".violation", list).sort((a, b) => a.dataset.rank - b.dataset.rank));
    }
  };

  controls.addEventListener("input", event => {
    if (event.target === grouped) regroup();
    filter();
  });
  // A browser may restore the controls when the page is loaded again.
  window.addEventListener("pageshow", () => {
    if (!grouped.checked) regroup();
    filter();
  });
  controls.hidden = false;
}
