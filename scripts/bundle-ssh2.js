// Puts ssh2 into dist/ as plain JavaScript. As a dependency, it would compile two optional addons at every install.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

/** ssh2 asks for each addon in a `try`, and does without it. */
const withoutAddons = {
  name: 'without-addons',
  setup(bundler) {
    bundler.onResolve({ filter: /^cpu-features$|\.node$/ }, ({ path }) => ({ path, namespace: 'addon' }));
    bundler.onLoad({ filter: /./, namespace: 'addon' }, () => ({ contents: 'throw new Error("left out")' }));
  },
};

export async function bundleSsh2(root, outfile = join(root, 'dist/protocols/ssh/library.js')) {
  const licences = ['ssh2', 'asn1', 'bcrypt-pbkdf', 'safer-buffer', 'tweetnacl'].map(
    (name) => `${name}\n\n${readFileSync(join(root, 'node_modules', name, 'LICENSE'), 'utf8')}`,
  );
  await build({
    absWorkingDir: root,
    entryPoints: ['src/protocols/ssh/library.ts'],
    outfile,
    bundle: true,
    platform: 'node',
    format: 'esm',
    plugins: [withoutAddons],
    define: { __dirname: '"."' },
    banner: { js: "import { createRequire } from 'node:module';\nconst require = createRequire(import.meta.url);" },
    footer: { js: licences.join('\n').replace(/^/gm, '// ') },
    logLevel: 'error',
  });
}
