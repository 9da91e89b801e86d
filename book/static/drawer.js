// On a phone the contents are a drawer, which would stay open over the section that was chosen.
document.addEventListener("click", (event) => {
  event.target.closest("a[href]")?.closest("dialog")?.close();
});
