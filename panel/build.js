// Bundles the panel and the invited person's page.
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

/** Every file of both pages, by name. */
export async function bundlePanel() {
  const { outputFiles } = await build({
    absWorkingDir: fileURLToPath(new URL('.', import.meta.url)),
    entryPoints: {
      index: 'admin/index.html',
      panel: 'admin/main.tsx',
      icon: 'admin/icon.svg',
      // Anybody may fetch a file whose name starts with "invite", so none of these names the product.
      invite: 'invite/invite.html',
      'invite-page': 'invite/main.tsx',
      'invite-icon': 'invite/icon.svg',
    },
    loader: { '.html': 'copy', '.svg': 'copy' },
    bundle: true,
    minify: true,
    format: 'esm',
    target: ['es2022', 'safari15'],
    outdir: 'out',
    write: false,
    logLevel: 'silent',
  });
  return new Map(outputFiles.map(({ path, contents }) => [path.split(/[\\/]/).at(-1), Buffer.from(contents)]));
}
