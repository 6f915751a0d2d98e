const MAX_WORD_LENGTH = 64;

/** Edits between two words, where swapping neighbours is one. */
function distance(a: string, b: string): number {
  let [older, last]: [number[], number[]] = [[], Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const replaced = (last[j - 1] as number) + (a[i - 1] === b[j - 1] ? 0 : 1);
      const swapped = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? (older[j - 2] ?? Infinity) + 1 : Infinity;
      row.push(Math.min(replaced, swapped, (last[j] as number) + 1, (row[j - 1] as number) + 1));
    }
    [older, last] = [last, row];
  }
  return last[b.length] as number;
}

const simplified = (word: string): string => word.slice(0, MAX_WORD_LENGTH).toLowerCase().replace(/[-_]/g, '');

/** The known word that `word` is most likely a slip for, if any is near. */
export function nearest(word: string, known: Iterable<string>, mostEdits?: number): string | undefined {
  let best: string | undefined;
  let least = (mostEdits ?? Math.max(2, Math.ceil(simplified(word).length / 3))) + 1;
  for (const candidate of known) {
    const edits = distance(simplified(word), simplified(candidate));
    if (edits < least) [best, least] = [candidate, edits];
  }
  return best;
}
