// A random forest (Breiman, 2001): full-depth trees on bootstrap samples, each split the best by Gini impurity among
// the square root of the features.
import { type Chance, shuffled } from './chance.ts';

const TREES = 200;

export interface Example {
  readonly features: readonly number[];
  /** From 0. */
  readonly label: number;
}

interface Split {
  readonly feature: number;
  readonly threshold: number;
  readonly purity: number;
}

type Tree = number | (Split & { readonly below: Tree; readonly above: Tree });

const valueIn = ({ features }: Pick<Example, 'features'>, feature: number): number => features[feature] as number;

function tally(labels: readonly number[]): number[] {
  const counts: number[] = Array(labels.reduce((most, label) => Math.max(most, label)) + 1).fill(0);
  for (const label of labels) counts[label] = (counts[label] as number) + 1;
  return counts;
}

function commonest(labels: readonly number[]): number {
  const counts = tally(labels);
  return counts.indexOf(Math.max(...counts));
}

/** Nothing if the feature has one value only. The least Gini impurity is the most of Σ count² / size over both sides. */
function splitOn(feature: number, examples: readonly Example[], counts: readonly number[]): Split | undefined {
  const sorted = examples
    .map((example) => ({ value: valueIn(example, feature), label: example.label }))
    .sort((one, other) => one.value - other.value);
  const below = counts.map(() => 0);
  let squaresBelow = 0;
  let squaresAbove = counts.reduce((sum, count) => sum + count * count, 0);
  let best: Split | undefined;
  sorted.forEach(({ value, label }, index) => {
    const moved = below[label] as number;
    below[label] = moved + 1;
    squaresBelow += 2 * moved + 1;
    squaresAbove -= 2 * ((counts[label] as number) - moved) - 1;
    const next = sorted[index + 1]?.value ?? value;
    if (next === value) return;
    const purity = squaresBelow / (index + 1) + squaresAbove / (sorted.length - index - 1);
    const middle = (value + next) / 2;
    if (!best || purity > best.purity) best = { feature, threshold: middle < next ? middle : value, purity };
  });
  return best;
}

function grow(examples: readonly Example[], features: readonly number[], chance: Chance): Tree {
  const labels = examples.map(({ label }) => label);
  const counts = tally(labels);
  if (counts.includes(examples.length)) return commonest(labels);
  let tries = Math.sqrt(features.length);
  let best: Split | undefined;
  for (const feature of shuffled(features, chance)) {
    const split = splitOn(feature, examples, counts);
    if (split && (!best || split.purity > best.purity)) best = split;
    if (split && --tries <= 0) break;
  }
  if (!best) return commonest(labels);
  const { feature, threshold } = best;
  const side = (isBelow: boolean): Example[] =>
    examples.filter((one) => valueIn(one, feature) <= threshold === isBelow);
  return { ...best, below: grow(side(true), features, chance), above: grow(side(false), features, chance) };
}

function follow(root: Tree, features: readonly number[]): number {
  let tree = root;
  while (typeof tree !== 'number')
    tree = valueIn({ features }, tree.feature) <= tree.threshold ? tree.below : tree.above;
  return tree;
}

/** Returns the function that guesses a label. `examples` is not empty. */
export function trainForest(examples: readonly Example[], chance: Chance): (features: readonly number[]) => number {
  // A shape makes most features constant. Left in, they would crowd out the few that leak.
  const varying = (examples[0] as Example).features.flatMap((value, feature) =>
    examples.some((example) => valueIn(example, feature) !== value) ? [feature] : [],
  );
  const draw = (): Example => examples[Math.floor(chance() * examples.length)] as Example;
  const trees = Array.from({ length: TREES }, () => grow(examples.map(draw), varying, chance));
  return (features) => commonest(trees.map((tree) => follow(tree, features)));
}
