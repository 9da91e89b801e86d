// A chapter with the word in its title comes before the reference, which names it many times.
var Scorer = {
  score: ([page, , , , score]) => score + (page.startsWith("notebooks/") && score >= 15 ? 30 : 0),
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
