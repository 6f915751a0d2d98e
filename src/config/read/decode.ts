// From a tree and a zod schema to a typed value, or to problems with their places.
import { resolve } from 'node:path';
import { z } from 'zod';
import type { ConfigPath } from '../../base/errors.ts';
import { nearest } from '../../base/nearest.ts';
import { namesBuiltInShape } from '../../shaping/shape.ts';
import {
  branchFor,
  choicesOf,
  expectation,
  listOf,
  type Schema,
  toBoolean,
  toChoice,
  toNumber,
  unwrap,
} from './branches.ts';
import { DocumentError, isName, MAX_SHOWN, type Problem, problemAt } from './problems.ts';
import { type Entry, locate, type MapNode, type Node, type ScalarNode } from './tree.ts';

const MAX_WARNINGS = 100;

export interface DecodeOptions {
  /** With `warn`, an unknown key is left out of the value. */
  readonly unknownKeys: 'error' | 'warn';
  /** With `warn`, an unknown key is an error all the same if it seems a slip for one of these, which is absent. */
  readonly vitalKeys?: readonly string[];
  /** Reads only what lies here. */
  readonly at?: ConfigPath;
}

export interface Decoded<T> {
  readonly value: T;
  readonly warnings: readonly Problem[];
  /** What the fields of format `path` name. They are absolute here and in `value`. */
  readonly paths: readonly string[];
}

function wording(issue: z.core.$ZodRawIssue): string | undefined {
  const unit = issue.origin === 'string' ? ' characters' : issue.origin === 'array' ? ' items' : '';
  if (issue.code === 'too_big') return `this can be at most ${issue.maximum}${unit}`;
  if (issue.code === 'invalid_format' && issue.format.startsWith('ipv')) {
    return `this is not an IPv${issue.format.slice(3)} address`;
  }
  if (issue.code !== 'too_small') return undefined;
  return unit && issue.minimum === 1 ? 'this cannot be empty' : `this has to be at least ${issue.minimum}${unit}`;
}

/** For a schema that takes anything. */
function plainValue(node: Node): unknown {
  if (node.kind === 'null') return null;
  if (node.kind === 'list') return node.items.map(plainValue);
  if (node.kind === 'scalar') return node.text;
  return Object.fromEntries([...node.entries].map(([key, { value }]) => [key, plainValue(value)]));
}

function isPath(schema: Schema, text: string): boolean {
  const format = z.globalRegistry.get(schema)?.format;
  if (format === 'program') return text.includes('/');
  return format === 'path' || (format === 'shape' && !namesBuiltInShape(text));
}

class Decoder {
  readonly errors: Problem[] = [];
  readonly warnings: Problem[] = [];
  readonly paths = new Set<string>();
  private readonly root: Node;
  private readonly options: DecodeOptions;

  constructor(root: Node, options: DecodeOptions) {
    this.root = root;
    this.options = options;
  }

  /** A node is checked once all within it is sound, so each fault is told once, at its innermost place. */
  read(node: Node, wrapped: Schema, path: ConfigPath): unknown {
    if (this.errors.length > MAX_SHOWN) return undefined;
    if (node.kind === 'null' && z.safeParse(wrapped, null).success) return null;
    const schema = unwrap(wrapped);
    const errorsBefore = this.errors.length;
    const value = this.convert(node, schema, path);
    const hasChecks = 'check' in schema._zod.def || schema._zod.def.checks?.length;
    if (hasChecks && this.errors.length === errorsBefore) this.check(value, schema, path);
    return value;
  }

  check(value: unknown, schema: Schema, path: ConfigPath): unknown {
    const { data, error } = z.safeParse(schema, value, { error: wording });
    for (const issue of error?.issues.slice(0, MAX_SHOWN) ?? []) {
      this.errors.push(problemAt(this.root, [...path, ...(issue.path as ConfigPath)], issue.message));
    }
    return data;
  }

  private refuse(path: ConfigPath, message: string): undefined {
    this.errors.push({ place: locate(this.root, path).place, path, message });
  }

  private convert(node: Node, schema: Schema, path: ConfigPath): unknown {
    if (schema instanceof z.ZodUnknown) return plainValue(node);
    if (node.kind === 'null') return this.refuse(path, `this has no value: give it ${expectation(schema)}`);
    if (schema instanceof z.ZodDiscriminatedUnion && node.kind === 'map') return this.tagged(node, schema, path);
    const branch = branchFor(node, schema instanceof z.ZodUnion ? schema.options : [schema]);
    if (branch && branch !== schema) return this.read(node, branch, path);
    if (branch && node.kind === 'scalar') return this.scalar(node, schema, path);
    if (node.kind === 'list' && schema instanceof z.ZodArray) {
      return node.items.map((item, index) => this.read(item, schema.element, [...path, index]));
    }
    if (node.kind === 'map' && schema instanceof z.ZodObject) return this.object(node, schema, path);
    if (node.kind === 'map' && schema instanceof z.ZodRecord) return this.record(node, schema.valueType, path);
    const expected = expectation(schema);
    return this.refuse(path, `this has to be ${expected}${expected === 'text' ? ': put it in quotes' : ''}`);
  }

  private scalar(node: ScalarNode, schema: Schema, path: ConfigPath): unknown {
    const { text } = node;
    if (schema._zod.def.type === 'string') {
      return isPath(schema, text) ? this.path(node, path) : text;
    }
    if (!(schema instanceof z.ZodNumber)) {
      return (
        (schema instanceof z.ZodBoolean ? toBoolean(text) : toChoice(text, schema)) ?? this.noChoice(text, schema, path)
      );
    }
    return toNumber(text, schema.isInt) ?? this.refuse(path, `this has to be ${expectation(schema)}`);
  }

  private noChoice(text: string, schema: Schema, path: ConfigPath): undefined {
    const near = nearest(text, choicesOf(schema).map(String));
    return this.refuse(path, `this has to be ${expectation(schema)}${near ? `: did you mean "${near}"?` : ''}`);
  }

  private path({ text, quoted, place }: ScalarNode, path: ConfigPath): string | undefined {
    if (text === '' || (!quoted && toBoolean(text) !== undefined)) return this.refuse(path, 'this has to be a path');
    const absolute = resolve(place.origin.folder, text);
    this.paths.add(absolute);
    return absolute;
  }

  private tagged(node: MapNode, union: z.ZodDiscriminatedUnion, path: ConfigPath): unknown {
    const { discriminator: tag, options } = union.def;
    const tagsOf = (option: Schema): string[] => [...(option._zod.propValues?.[tag] ?? [])].map(String);
    const tags = options.flatMap(tagsOf);
    const given = node.entries.get(tag)?.value;
    if (given) {
      const chosen = this.read(given, z.enum(tags), [...path, tag]);
      const option = options.find((each) => tagsOf(each).includes(chosen as string));
      return option && this.read(node, option, path);
    }
    const slip = [...node.entries].find(([key]) => nearest(key, [tag]));
    if (!slip) return this.refuse(path, `"${tag}" is missing: it can be ${listOf(tags)}`);
    this.errors.push(unknownKey(...slip, [tag], path));
    return undefined;
  }

  private object(node: MapNode, { shape, def }: z.ZodObject, path: ConfigPath): unknown {
    const known = Object.keys(shape);
    const missing = new Set(known.filter((key) => !node.entries.has(key) && shape[key]._zod.optin === undefined));
    const others = def.catchall instanceof z.ZodNever ? undefined : def.catchall;
    const values: [string, unknown][] = [];
    for (const [key, entry] of node.entries) {
      const schema = Object.hasOwn(shape, key) ? shape[key] : others;
      if (schema) values.push([key, this.read(entry.value, schema, [...path, key])]);
      else if (this.options.unknownKeys === 'warn' && !this.isVitalSlip(key, node, known)) {
        if (this.warnings.length < MAX_WARNINGS)
          this.warnings.push(unknownKey(key, entry, known, path, 'it has no effect'));
      } else if (this.errors.length <= MAX_SHOWN) {
        this.errors.push(unknownKey(key, entry, known, path));
        missing.delete(nearest(key, known) ?? key);
      }
    }
    for (const key of missing) this.refuse(path, `"${key}" is missing`);
    return Object.fromEntries(values);
  }

  private isVitalSlip(key: string, node: MapNode, known: string[]): boolean {
    // Stricter than for a hint: other programs' keys occur in these files, and must not be refused.
    const near = this.options.vitalKeys && nearest(key, known, Math.max(1, Math.floor(key.length / 4)));
    return near !== undefined && !node.entries.has(near) && Boolean(this.options.vitalKeys?.includes(near));
  }

  private record(node: MapNode, schema: Schema, path: ConfigPath): unknown {
    // zod would drop it without a word.
    if (node.entries.has('__proto__')) return this.refuse([...path, '__proto__'], 'choose another name');
    return Object.fromEntries(
      [...node.entries].map(([key, { value }]) => [key, this.read(value, schema, [...path, key])]),
    );
  }
}

function unknownKey(
  key: string,
  { place, value }: Entry,
  known: string[],
  path: ConfigPath,
  otherwise?: string,
): Problem {
  // As in { password: abc,def } and { password:abc }, where the "key" is a secret.
  if (value.kind === 'null' && !nearest(key, known)) {
    const message = 'unknown key with no value: put a space after each colon, and text with a comma in quotes';
    return { place, path, message };
  }
  const near = nearest(key, known);
  const shown = isName(key) && value.kind !== 'null' ? ` "${key}"` : '';
  const advice = near ? `did you mean "${near}"?` : (otherwise ?? `the keys here are ${known.join(', ')}`);
  return { place, path, message: `unknown key${shown}: ${advice}` };
}

/** Reads each scalar as the schema wants it: 012345 as text keeps its digits, and "8388" can be a number. */
export function decode<S extends z.ZodType>(root: Node, schema: S, options: DecodeOptions): Decoded<z.output<S>> {
  const decoder = new Decoder(root, options);
  const { at = [] } = options;
  const input = decoder.read(locate(root, at).value, schema, at);
  // The schema has the last word, and applies its defaults.
  const value = decoder.errors.length === 0 ? decoder.check(input, schema, at) : undefined;
  if (decoder.errors.length > 0) throw new DocumentError(decoder.errors);
  return { value: value as z.output<S>, warnings: decoder.warnings, paths: [...decoder.paths] };
}
