/** As much of JSON Schema as zod writes for ours. */
export interface SchemaNode {
  readonly type?: string | string[];
  readonly title?: string;
  readonly format?: string;
  readonly description?: string;
  readonly const?: unknown;
  readonly enum?: unknown[];
  readonly minimum?: number;
  readonly maximum?: number;
  readonly anyOf?: SchemaNode[];
  readonly oneOf?: SchemaNode[];
  readonly items?: SchemaNode;
  readonly properties?: Record<string, SchemaNode>;
  readonly required?: string[];
  readonly additionalProperties?: SchemaNode | boolean;
}

/** The forms that a value may take, none of them a union. */
export function formsOf(node: SchemaNode): SchemaNode[] {
  if (Array.isArray(node.type)) return node.type.map((type) => ({ ...node, type }));
  return (node.anyOf ?? node.oneOf)?.flatMap(formsOf) ?? [node];
}

export const choicesOf = (node: SchemaNode): string[] =>
  (node.enum ?? ('const' in node ? [node.const] : [])).map(String);

/** The values of `type` that select this form. */
export const typesOf = ({ properties }: SchemaNode): string[] => choicesOf(properties?.type ?? {});

export const keysOf = ({ properties = {} }: SchemaNode): [string, SchemaNode][] =>
  Object.entries(properties).filter(([key]) => key !== 'type');

/** What a list or a map by name holds. */
export function memberOf({ items, additionalProperties }: SchemaNode): SchemaNode | undefined {
  return items ?? (typeof additionalProperties === 'object' ? additionalProperties : undefined);
}
