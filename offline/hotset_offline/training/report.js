// Sorts the table of segments by the column whose heading is clicked. Empty cells go last.
const table = document.getElementById("segments");
const headings = [...table.tHead.rows[0].cells];
headings.forEach((heading, column) => {
  heading.addEventListener("click", () => {
    const first = column ? "descending" : "ascending";
    const other = column ? "ascending" : "descending";
    const order = heading.getAttribute("aria-sort") === first ? other : first;
    headings.forEach((each) => each.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", order);
    const sign = order === "ascending" ? 1 : -1;
    const rows = [...table.tBodies[0].rows].sort((one, another) => {
      const [a, b] = [one.cells[column], another.cells[column]];
      if (!column) return sign * a.textContent.localeCompare(b.textContent);
      return !a.textContent - !b.textContent || sign * (a.dataset.value - b.dataset.value);
    });
    rows.forEach((row) => table.tBodies[0].appendChild(row));
  });
});
