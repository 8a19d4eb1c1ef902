for (const slider of document.querySelectorAll(".compare input")) {
  const show = () => {
    slider.parentElement.style.setProperty("--split", `${slider.value}%`);
    slider.setAttribute("aria-valuetext", `${slider.value}% before, ${100 - slider.value}% after`);
  };
  slider.addEventListener("input", show);
  show();
}

const table = document.getElementById("group-table");

for (const heading of table?.querySelectorAll("th[aria-sort]") ?? []) {
  heading.querySelector("button").addEventListener("click", () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const keyOf = (group) => {
      const cell = group.rows[0].cells[heading.cellIndex];
      return "key" in cell.dataset ? Number(cell.dataset.key) : cell.textContent.trim();
    };
    const compare = (a, b) =>
      typeof a === "number" ? a - b : a.localeCompare(b, "en", { numeric: true });
    table.append(...[...table.tBodies].sort((a, b) => sign * compare(keyOf(a), keyOf(b))));
    for (const other of table.querySelectorAll("th[aria-sort]")) other.ariaSort = "none";
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
  });
}

// Where the clipboard is refused, the text is left selected.
for (const button of document.querySelectorAll(".override button")) {
  button.addEventListener("click", async () => {
    const code = button.previousElementSibling;
    getSelection().selectAllChildren(code);
    const copied = await navigator.clipboard?.writeText(code.textContent).then(() => true, () => false);
    button.textContent = copied ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), 1500);
  });
}

const openLinkedGroup = () => {
  const toggle = document.querySelector("tbody:target details");
  if (toggle) toggle.open = true;
};
addEventListener("hashchange", openLinkedGroup);
openLinkedGroup();
