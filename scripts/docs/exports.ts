// The package's exports and the members of their types, as the compiler sees them.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { API, type Checker, ModifierFlags, SymbolFlags, type Symbol as TsSymbol, type Type } from 'typescript/sync';

const ROOT = join(import.meta.dirname, '../..');

/** Members that come from Node's or the language's own types are not ours to keep. */
function isOurs({ name, declarations: [first] }: TsSymbol): boolean {
  // A key of a Record has no declaration.
  if (!first) return true;
  if (/^(__|#)/.test(name) || first.path.includes('/node_modules/')) return false;
  const { modifierFlags = 0 } = first.resolve() as { modifierFlags?: number };
  return (modifierFlags & ModifierFlags.Private) === 0;
}

/** `(1)` is the first parameter and `()` the result. `known` types are described elsewhere, or further out. */
function linesOf(checker: Checker, type: Type, path: string, known: readonly number[]): string[] {
  const below = (inner: Type, at: string): string[] =>
    known.includes(inner.id) ? [] : linesOf(checker, inner, at, [...known, inner.id]);
  if (type.isStringLiteralType()) return [`${path} = ${type.value}`];
  if (type.isUnionType()) return type.getTypes().flatMap((each) => below(each, path));
  if (!type.isObjectType() && !type.isIntersectionType()) return [];
  const members = type.getProperties().filter(isOurs);
  const symbol = type.getSymbol();
  if (members.length === 0 && symbol?.declarations[0]?.path.includes('/node_modules/')) {
    const held = type.isTypeReference() ? checker.getTypeArguments(type) : type.getAliasTypeArguments();
    return held.flatMap((each) => below(each, `${path}<>`));
  }
  return [
    ...members.flatMap((each) => [
      `${path}.${each.name}`,
      ...below(checker.getTypeOfSymbol(each), `${path}.${each.name}`),
    ]),
    ...[...type.getCallSignatures(), ...type.getConstructSignatures()].flatMap((signature) => [
      ...signature
        .getParameters()
        .flatMap((each, index) => [
          `${path}(${index + 1})`,
          ...below(checker.getTypeOfSymbol(each), `${path}(${index + 1})`),
        ]),
      ...below(checker.getReturnTypeOfSignature(signature), `${path}()`),
    ]),
  ];
}

function moduleLines(checker: Checker, name: string, file: string): string[] {
  const module = checker.getSymbolOfSourceFile(file);
  if (!module) throw new Error(`${name} is exported, but ${file} is no module`);
  const exported = checker.getExportsOfModule(module).flatMap((each) => {
    const symbol = each.flags & SymbolFlags.Alias ? checker.getAliasedSymbol(each) : each;
    return [
      ...(symbol.flags & SymbolFlags.Value ? [{ path: each.name, type: checker.getTypeOfSymbol(symbol) }] : []),
      ...(symbol.flags & SymbolFlags.Type
        ? [{ path: `type ${each.name}`, type: checker.getDeclaredTypeOfSymbol(symbol) }]
        : []),
    ];
  });
  const known = exported.map(({ type }) => type.id);
  return exported
    .flatMap(({ path, type }) => [path, ...linesOf(checker, type, path, known)])
    .map((line) => `export ${name} ${line}`);
}

/** No entry exports their type, yet programs compare an error's `code` with them. */
function errorLines(checker: Checker): string[] {
  const lines = moduleLines(checker, 'errors', join(ROOT, 'src/library/errors.ts'));
  return lines.flatMap((line) => / type ErrorCode = (.+)/.exec(line)?.[1] ?? []).map((code) => `error ${code}`);
}

export function exportLines(): string[] {
  const { name, exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const entries = Object.entries<{ types?: string }>(exports).flatMap(([path, { types }]) =>
    types
      ? { name: name + path.slice(1), file: join(ROOT, types.replace(/^\.\/dist\/(.*)\.d\.ts$/, 'src/$1.ts')) }
      : [],
  );
  const api = new API({ cwd: ROOT });
  try {
    const options = { strict: true, types: ['node'], allowImportingTsExtensions: true, noEmit: true };
    const { checker } = api
      .createProgram(
        entries.map(({ file }) => file),
        options,
      )
      .getProject();
    return [...entries.flatMap((entry) => moduleLines(checker, entry.name, entry.file)), ...errorLines(checker)];
  } finally {
    api.close();
  }
}
