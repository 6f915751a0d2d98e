// How well a classifier does on visits that it has not seen.
import { seeded, shuffled } from './chance.ts';
import { mean, sizeFeatures, sum, timingFeatures } from './features.ts';
import { trainForest } from './forest.ts';
import type { Score, Trace } from './report.ts';

const FOLDS = 5;
const SHUFFLES = 100;
const Z_95 = 1.96;

export function wilsonInterval(right: number, trials: number): [number, number] {
  const centre = right + Z_95 ** 2 / 2;
  const reach = Z_95 * Math.sqrt((right * (trials - right)) / trials + Z_95 ** 2 / 4);
  const scale = trials + Z_95 ** 2;
  return [Math.max(0, (centre - reach) / scale), Math.min(1, (centre + reach) / scale)];
}

/**
 * Cross-validation: each trace is guessed once, by a forest that was trained without it. Every fold takes the same share
 * of each label, or the rarest label in training would be the commonest in the test. Needs two traces of each label.
 */
export function score(traces: readonly Trace[], windowMs: number, sees: 'sizes' | 'sizes and timing'): Score {
  const chance = seeded(1);
  const labels = [...new Set(traces.map(({ label }) => label))];
  const examples = labels.flatMap((name, label) =>
    shuffled(
      traces.filter((trace) => trace.label === name),
      chance,
    ).map(({ packets }, index) => ({
      label,
      fold: index % FOLDS,
      features: [...sizeFeatures(packets, windowMs), ...(sees === 'sizes' ? [] : timingFeatures(packets, windowMs))],
    })),
  );
  const confusion = labels.map(() => labels.map(() => 0));
  for (const fold of new Set(examples.map((example) => example.fold))) {
    const guess = trainForest(
      examples.filter((example) => example.fold !== fold),
      chance,
    );
    for (const { label, features } of examples.filter((example) => example.fold === fold)) {
      const [row, guessed] = [confusion[label] as number[], guess(features)];
      row[guessed] = (row[guessed] as number) + 1;
    }
  }
  const trials = traces.length;
  const right = sum(confusion.map((row, label) => row[label] as number));
  return {
    accuracy: right / trials,
    interval: wilsonInterval(right, trials),
    chance: Math.max(...confusion.map(sum)) / trials,
    trials,
    labels,
    confusion,
  };
}

function entropy(outcomes: readonly number[]): number {
  const counts = new Map<number, number>();
  for (const outcome of outcomes) counts.set(outcome, (counts.get(outcome) ?? 0) + 1);
  return -sum([...counts.values()].map((count) => (count / outcomes.length) * Math.log2(count / outcomes.length)));
}

/** The mutual information between truth and guess, less what shuffled guesses seem to have in a sample of this size. */
export function bitsLearnt({ confusion }: Pick<Score, 'confusion'>): number {
  const truths = confusion.flatMap((row, truth): number[] => Array(sum(row)).fill(truth));
  const guesses = confusion.flatMap((row) => row.flatMap((count, guess): number[] => Array(count).fill(guess)));
  // The entropies of truth and of guess alone are the same in every order, and cancel.
  const together = (order: readonly number[]): number =>
    entropy(order.map((guess, index) => (truths[index] as number) * confusion.length + guess));
  const chance = seeded(1);
  const unrelated = mean(Array.from({ length: SHUFFLES }, () => together(shuffled(guesses, chance))));
  return Math.max(0, unrelated - together(guesses));
}
