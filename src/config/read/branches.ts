// Which branch of a union the writer meant. It is chosen by shape, before any check, so that errors are that branch's.
import { z } from 'zod';
import { nearest } from '../../base/nearest.ts';
import type { MapNode, Node } from './tree.ts';

export type Schema = z.core.$ZodType;

const NO_FIT = 0;
const WRONG_VALUE = 1;
const AS_TEXT = 2;
const EXACT = 3;
const TAGGED = 1000;

/** The schema that reads the value, inside those that only make it optional or transform it. */
export function unwrap(schema: Schema): Schema {
  if (schema instanceof z.ZodPipe) return unwrap(schema.in);
  const { innerType } = schema._zod.def as { innerType?: Schema };
  return innerType ? unwrap(innerType) : schema;
}

/** The values of a literal or an enum. */
export function choicesOf(schema: Schema | undefined): unknown[] {
  return [...(schema?._zod.values ?? [])].filter((value) => value !== undefined);
}

export function toBoolean(text: string): boolean | undefined {
  return /^(true|false)$/i.test(text) ? text.toLowerCase() === 'true' : undefined;
}

/** No leading zero, which is octal to some, and no fraction in a whole number: 1.000 is a thousand to some. */
export function toNumber(text: string, isWhole: boolean): number | undefined {
  const [, number, fraction] = /^(0x[\da-f]+|-?(?:0|[1-9]\d*)((?:\.\d+)?(?:e[+-]?\d{1,2})?))$/i.exec(text) ?? [];
  return number === undefined || (isWhole && fraction) ? undefined : Number(number);
}

export function toChoice(text: string, schema: Schema): unknown {
  return choicesOf(schema).find((choice) => String(choice) === text || choice === toBoolean(text));
}

function fitOfKeys(node: MapNode, known: string[]): number {
  let fit = EXACT;
  for (const key of [...node.entries.keys()].slice(0, 2 * known.length)) {
    fit += known.includes(key) ? 2 : nearest(key, known) ? 1 : 0;
  }
  return fit;
}

function fitOf(node: Node, wrapped: Schema): number {
  const schema = unwrap(wrapped);
  if (schema instanceof z.ZodUnion) {
    const tag = schema instanceof z.ZodDiscriminatedUnion ? schema.def.discriminator : undefined;
    if (tag !== undefined && node.kind === 'map' && node.entries.has(tag)) return TAGGED;
    return Math.max(...schema.options.map((option) => fitOf(node, option)));
  }
  if (node.kind === 'null') return schema instanceof z.ZodNull ? EXACT : NO_FIT;
  if (node.kind === 'list') return schema instanceof z.ZodArray ? EXACT : NO_FIT;
  if (node.kind === 'map') {
    if (schema instanceof z.ZodObject) return fitOfKeys(node, Object.keys(schema.shape));
    return schema instanceof z.ZodRecord ? EXACT : NO_FIT;
  }
  const fitIf = (value: unknown): number => (value === undefined ? WRONG_VALUE : EXACT);
  if (schema instanceof z.ZodNumber) return fitIf(toNumber(node.text, schema.isInt));
  if (schema instanceof z.ZodBoolean) return fitIf(toBoolean(node.text));
  if (choicesOf(schema).length > 0) return fitIf(toChoice(node.text, schema));
  return schema._zod.def.type === 'string' ? AS_TEXT : NO_FIT;
}

/** The first of those that fit best, or nothing if none has the node's shape. */
export function branchFor(node: Node, options: readonly Schema[]): Schema | undefined {
  const fits = options.map((option) => fitOf(node, option));
  const best = Math.max(...fits);
  return best === NO_FIT ? undefined : options[fits.indexOf(best)];
}

export function listOf(words: readonly unknown[]): string {
  const distinct = [...new Set(words)];
  return distinct.length > 1 ? `${distinct.slice(0, -1).join(', ')} or ${distinct.at(-1)}` : distinct.join('');
}

function kindsOf(wrapped: Schema): unknown[] {
  const schema = unwrap(wrapped);
  if (schema instanceof z.ZodUnion) return schema.options.flatMap(kindsOf);
  if (schema instanceof z.ZodArray) return ['a list, as in [a, b]'];
  if (schema instanceof z.ZodObject || schema instanceof z.ZodRecord) return ['a map of keys and values'];
  if (schema instanceof z.ZodNumber) return [schema.isInt ? 'a whole number in plain digits' : 'a number'];
  if (schema instanceof z.ZodBoolean) return [true, false];
  return choicesOf(schema).length > 0 ? choicesOf(schema) : ['text'];
}

/** What a schema takes, in words. */
export function expectation(schema: Schema): string {
  return listOf(kindsOf(schema));
}
