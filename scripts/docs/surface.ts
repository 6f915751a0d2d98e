// The public surface, a line for each name that somebody's program, script or config may rely on.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { type CommandEntry, flatten } from '../../src/cli/catalog.ts';
import { configSchema } from '../../src/config/schema.ts';
import { adminApp } from '../../src/operator/api/app.ts';
import { helperApp } from '../../src/operator/api/invites.ts';
import { profileSchema as deployProfile } from '../../src/operator/deploy/profile.ts';
import { METHODS } from '../../src/protocols/shadowsocks/methods.ts';
import { profileSchema as shapeProfile } from '../../src/shaping/schema.ts';
import { exportLines } from './exports.ts';
import { choicesOf, formsOf, keysOf, memberOf, type SchemaNode, typesOf } from './schema-nodes.ts';

const SOURCE = join(import.meta.dirname, '../../src');

/** These listeners have no table of routes. The test of the stored server asks for each that the report names. */
const UNTABLED_ROUTES = [
  'public POST /api/verify',
  'public GET /invite',
  'public GET /key/:token',
  'public GET /key/:token/sip008',
  'public GET /key/:token/all',
  'metrics GET /metrics',
  'metrics GET /healthz',
];

/** Not those that winnow only hands on to a child process. */
const PUBLIC_VARIABLE = /^(WINNOW_|XDG_|NO_COLOR$|NODE_EXTRA_CA_CERTS$)/;

export function commandLines({ path, arguments: named, flags }: CommandEntry): string[] {
  const withChoices = (line: string, choices: readonly string[] = []): string[] => [
    line,
    ...choices.map((choice) => `${line} = ${choice}`),
  ];
  return [
    `command ${path}`,
    ...named.flatMap(({ choices }, index) => withChoices(`argument ${path} #${index + 1}`, choices)),
    ...flags.flatMap(({ names, value, choices }) =>
      names.flatMap((name) => withChoices(`flag ${path} ${name}${value ? ' VALUE' : ''}`, choices)),
    ),
  ];
}

/** `*` is any name, `[]` a member of a list, and `{x}` a map with `type: x`. */
function schemaLines(node: SchemaNode, path: string): string[] {
  return formsOf(node).flatMap((form) => {
    const member = memberOf(form);
    if (member) return schemaLines(member, `${path}${form.items ? '[]' : '.*'}`);
    if (choicesOf(form).length > 0) return choicesOf(form).map((choice) => `${path} = ${choice}`);
    if (!form.properties) return `${path}: ${form.type}`;
    const places = typesOf(form).length > 0 ? typesOf(form).map((type) => `${path}{${type}}`) : [path];
    return places.flatMap((at) => keysOf(form).flatMap(([key, value]) => schemaLines(value, `${at}.${key}`)));
  });
}

function keyLines(kind: string, schema: z.ZodType): string[] {
  return schemaLines(z.toJSONSchema(schema, { io: 'input' }) as SchemaNode, '').map(
    (line) => `${kind} ${line.slice(1)}`,
  );
}

/** Routes use the operator only when they are asked. */
export const idleAdminApp = (): ReturnType<typeof adminApp> =>
  adminApp({ operator: {} as never, monitor: {} as never, base: '' });

function routeLines(): string[] {
  const tabled = Object.entries({ admin: idleAdminApp(), helper: helperApp({} as never) }).flatMap(([name, app]) =>
    app.routes.filter(({ method }) => method !== 'ALL').map(({ method, path }) => `${name} ${method} ${path}`),
  );
  return [...tabled, ...UNTABLED_ROUTES].map((route) => `route ${route}`);
}

function sourceOf(folder: string): string {
  const files = readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) =>
    /(?<!\.test)\.ts$/.test(name),
  );
  return files.map((name) => readFileSync(join(folder, name), 'utf8')).join('\n');
}

function variableLines(): string[] {
  const reads = sourceOf(SOURCE).matchAll(/process\.env\.(\w+)|\{([^{}]+)\} = process\.env\b/g);
  const names = [...reads].flatMap(([, one, several = '']) => one ?? several.match(/(?<=(^|,)\s*)\w+/g) ?? []);
  return names.filter((name) => PUBLIC_VARIABLE.test(name)).map((name) => `variable ${name}`);
}

function metricLines(): string[] {
  const families = sourceOf(join(SOURCE, 'engine/metrics')).matchAll(/\b(counter|gauge|histogram)\(\s*'(\w+)'/g);
  return [...families].map(([, type, name]) => `metric ${name}: ${type}`);
}

export function currentSurface(root: CommandEntry): string[] {
  return [
    ...exportLines(),
    ...flatten(root).flatMap(commandLines),
    ...METHODS.map(({ name }) => `cipher ${name}`),
    ...variableLines(),
    ...keyLines('config', configSchema),
    ...keyLines('shape-profile', shapeProfile),
    ...keyLines('deploy-profile', deployProfile),
    ...routeLines(),
    ...metricLines(),
  ];
}
