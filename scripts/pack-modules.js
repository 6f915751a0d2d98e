// Joins the modules that `connect` and `serve` start with into a few files, since Node spends time and memory on each
// file that it loads. A joined module leaves a file that re-exports it, so every path in dist/ means what it did.
import { readFileSync, writeFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { build, transformSync } from 'esbuild';

/**
 * Each pack takes these modules and what they import, less what an earlier pack has. `<` takes only what a module
 * imports. A module that no pack takes still works, from its own file.
 */
const PACKS = {
  base: [
    'base/logger.js',
    'base/text.js',
    'base/units.js',
    'config/read/problems.js',
    'config/links.js',
    'config/sessions.js',
  ],
  cli: ['<cli/main.js', 'cli/input.js', 'cli/service.js'],
  sockets: [
    'net/sockets/native-tcp.js',
    'net/sockets/native-udp.js',
    '<net/sockets/portable-tcp.js',
    '<net/sockets/portable-udp.js',
    '<crypto/portable.js',
  ],
  engine: [
    'engine/engine.js',
    'net/relay.js',
    'protocols/http/codec.js',
    'protocols/proxy/client.js',
    'protocols/shadowsocks/unencrypted.js',
    'protocols/shadowsocks/datagrams.js',
    'protocols/shadowsocks/key-ring.js',
    'protocols/shadowsocks/openings.js',
    'protocols/shadowsocks/replays.js',
    'protocols/shadowsocks/sealed-stream.js',
  ],
  client: ['protocols/proxy/inbound.js', 'protocols/shadowsocks/outbound.js'],
  server: ['protocols/shadowsocks/inbound.js', 'routing/rules/rule-set.js'],
  connect: ['cli/connect.js'],
  serve: ['cli/serve.js'],
  node: ['cli/server.js', 'engine/metrics/service.js', 'operator/store/sqlite.js'],
  main: ['cli/main.js'],
};

/** `import` would load every lazy part of a built-in module, and a WebAssembly parser for commander. */
const REQUIRED = /^import (?:\* as )?(\{[^}]*\}|\w+) from ('(?:node:[\w/]+|commander)');$/gm;
const REQUIRE =
  "import { createRequire as makeRequire } from 'node:module';\nconst requireInPack = makeRequire(import.meta.url);";

/** `connect` seldom uses these, and each brings several more. Only functions may be imported from them by name. */
const ON_FIRST_USE = ["'node:dns'", "'node:fs/promises'"];

function requireFor(names, from) {
  const pattern = names.replaceAll(' as ', ': ');
  if (!ON_FIRST_USE.includes(from)) return `const ${pattern} = requireInPack(${from});`;
  const member = `requireInPack(${from})[name]`;
  const standIn = names.startsWith('{') ? `(...args) => ${member}(...args)` : member;
  return `const ${pattern} = new Proxy({}, { get: (_, name) => ${standIn} });`;
}

const isOurs = (path) => path.startsWith('.');
const targetOf = (importer, path) => posix.join(posix.dirname(importer), path);
const packedName = (module, name) => `${module.replace(/js$/, '').replace(/\W/g, '_')}${name}`;

const eachAlone = {
  name: 'each-alone',
  setup(bundler) {
    bundler.onResolve({ filter: /./ }, ({ path, kind }) => (kind === 'entry-point' ? null : { path, external: true }));
  },
};

/** For `roots` and all that they reach: what each imports at once, what on demand, and the names that it exports. */
async function readGraph(dist, roots) {
  const graph = new Map();
  const unwritten = { absWorkingDir: dist, outdir: 'unwritten', outbase: '.', write: false, metafile: true };
  const options = { ...unwritten, bundle: true, format: 'esm', treeShaking: false, logLevel: 'silent' };
  for (let next = [...new Set(roots)]; next.length > 0; ) {
    const { metafile } = await build({ ...options, entryPoints: next, plugins: [eachAlone] });
    for (const { entryPoint, imports, exports } of Object.values(metafile.outputs)) {
      const ours = (wanted) =>
        imports
          .filter(({ kind, path }) => kind === wanted && isOurs(path))
          .map(({ path }) => targetOf(entryPoint, path));
      graph.set(entryPoint, { exports, imports: ours('import-statement'), later: ours('dynamic-import') });
    }
    const reached = next.flatMap((module) => [...graph.get(module).imports, ...graph.get(module).later]);
    next = [...new Set(reached)].filter((module) => !graph.has(module));
  }
  return graph;
}

function withImports(graph, modules) {
  const all = new Set(modules);
  for (const module of all) for (const imported of graph.get(module).imports) all.add(imported);
  return [...all];
}

function awaitsAsItLoads(text) {
  try {
    if (/\bawait\b/.test(text)) transformSync(text, { supported: { 'top-level-await': false } });
    return false;
  } catch {
    return true;
  }
}

/** A module that awaits an import as it loads holds up its pack. If that import needed the pack, Node would just exit. */
function checkWaits(dist, graph, packOf, order) {
  for (const [module, pack] of packOf) {
    const { later } = graph.get(module);
    if (later.length === 0 || !awaitsAsItLoads(readFileSync(join(dist, module), 'utf8'))) continue;
    const needed = withImports(graph, later).find((other) => order.indexOf(packOf.get(other)) >= order.indexOf(pack));
    if (needed) throw new Error(`${module} waits for ${needed} as it loads: put that in a pack before "${pack}"`);
  }
}

/** A module finds its neighbours from its own URL, so that stays what it was. */
function textInPack(dist, module) {
  const text = readFileSync(join(dist, module), 'utf8');
  if (/import\.meta(?!\.url)|^export \* from|\bimport\((?!'[^']*'\))\s*[`'"]\./m.test(text)) {
    throw new Error(
      `${module} is packed: it cannot use "export *", a computed relative import, or import.meta but for its url`,
    );
  }
  return text
    .replaceAll('import.meta.url', `new URL('../${module}', import.meta.url).href`)
    .replace(REQUIRED, (_, names, from) => requireFor(names, from));
}

export async function packModules(dist, packs = PACKS) {
  const listed = Object.values(packs).flatMap((roots) => roots.map((root) => root.replace('<', '')));
  const graph = await readGraph(dist, listed);
  const packOf = new Map();
  for (const [pack, roots] of Object.entries(packs)) {
    const modules = roots.flatMap((root) => (root.startsWith('<') ? graph.get(root.slice(1)).imports : root));
    for (const module of withImports(graph, modules)) if (!packOf.has(module)) packOf.set(module, pack);
  }
  checkWaits(dist, graph, packOf, Object.keys(packs));

  const names = (module, form) =>
    graph
      .get(module)
      .exports.map((own) => form(packedName(module, own), own))
      .join(', ');
  const intoPack = (module) =>
    `export { ${names(module, (packed, own) => `${own} as ${packed}`)} } from './${module}';`;
  const outOfPack = (module, folder) =>
    `export { ${names(module, (packed, own) => `${packed} as ${own}`)} } from '${folder}/${packOf.get(module)}.js';\n`;

  // Straight to the pack, which spares loading the file that was left. Getters, since an export may be assigned later.
  const shortcuts = (module) =>
    textInPack(dist, module).replace(/\bimport\('(\.[^']+)'\)/g, (_, path) => {
      const target = targetOf(module, path);
      if (!packOf.has(target)) return `import('../${target}')`;
      const getters = names(target, (packed, own) => `get ${own}() { return pack.${packed}; }`);
      return `import('./${packOf.get(target)}.js').then((pack) => ({ ${getters} }))`;
    });

  const linker = (pack) => ({
    name: 'packs',
    setup(bundler) {
      bundler.onResolve({ filter: /./ }, ({ path, importer, kind, namespace }) => {
        if (!isOurs(path) || namespace === 'elsewhere' || kind === 'dynamic-import') return { path, external: true };
        const module = targetOf(namespace === 'here' ? importer : '', path);
        return { path: module, namespace: packOf.get(module) === pack ? 'here' : 'elsewhere' };
      });
      bundler.onLoad({ filter: /./, namespace: 'here' }, ({ path }) => ({ contents: shortcuts(path) }));
      bundler.onLoad({ filter: /./, namespace: 'elsewhere' }, ({ path }) => ({ contents: outOfPack(path, '.') }));
    },
  });

  for (const pack of Object.keys(packs)) {
    const modules = [...packOf.keys()].filter((module) => packOf.get(module) === pack);
    await build({
      stdin: { contents: modules.map(intoPack).join('\n') },
      outfile: join(dist, 'packs', `${pack}.js`),
      bundle: true,
      platform: 'node',
      format: 'esm',
      banner: { js: REQUIRE },
      plugins: [linker(pack)],
      logLevel: 'silent',
    });
  }
  for (const module of packOf.keys()) {
    writeFileSync(join(dist, module), outOfPack(module, `./${posix.relative(posix.dirname(module), 'packs')}`));
  }
}
