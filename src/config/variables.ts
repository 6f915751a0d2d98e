// ${NAME} in a value stands for an environment variable, and $${ for the characters ${. They are replaced after
// parsing, so nothing in a variable can change the shape of the config.
import { fail } from './read/problems.ts';
import type { Node, ScalarNode } from './read/tree.ts';

export type Environment = Readonly<Record<string, string | undefined>>;

const ESCAPE = 'or write $${ for the characters ${';

function expandScalar(node: ScalarNode, environment: Environment): ScalarNode {
  if (!node.text.includes('${')) return node;
  const text = node.text.replace(/\$\$\{|\$\{(?:([A-Za-z_]\w*)\})?/g, (match, name?: string) => {
    if (match === '$${') return '${';
    if (name === undefined) fail(node.place, `write a variable as \${NAME}, ${ESCAPE}`);
    const value = Object.hasOwn(environment, name) ? environment[name] : undefined;
    // An empty host would mean every address.
    return (
      value || fail(node.place, `the variable ${name} is ${value === '' ? 'empty' : 'not set'}: set it, ${ESCAPE}`)
    );
  });
  return { ...node, text, secret: true };
}

export function expandVariables(node: Node, environment: Environment): Node {
  if (node.kind === 'null') return node;
  if (node.kind === 'scalar') return expandScalar(node, environment);
  if (node.kind === 'list') return { ...node, items: node.items.map((item) => expandVariables(item, environment)) };
  const entries = new Map(node.entries);
  for (const [key, { place, value }] of entries)
    entries.set(key, { place, value: expandVariables(value, environment) });
  return { ...node, entries };
}

/** JSON that reads back as `config`, whatever the environment. */
export function formatConfig(config: object): string {
  const literal = (_: string, value: unknown): unknown =>
    typeof value === 'string' ? value.replaceAll('${', () => '$${') : value;
  return JSON.stringify(config, literal, 2);
}
