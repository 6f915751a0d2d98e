import { CommanderError } from 'commander';
import { codeOf, UsageError } from '../base/errors.ts';
import { escapeControls } from '../base/terminal.ts';
import { linesOf } from '../config/read/problems.ts';
import { findImitation } from './compat/index.ts';
import { createProgram } from './program.ts';
import { printVersion } from './version.ts';

const FAILED = 1;
const WRONG_USAGE = 2;

/** A secret typed in the wrong place must not come back in the complaint about it. */
function report(message: string): void {
  const links = process.argv.flatMap((word) => /:\/\/.+/s.exec(word) ?? []);
  const safe = links
    .reduce((text, link) => text.replaceAll(link, '://…'), message)
    .replace(/(unknown option '(?:--[^=']*=|-[^-])).+'/, "$1…'");
  process.stderr.write(`winnow: ${escapeControls(safe.trim().replaceAll('\n', ' '))}\n`);
}

// Without a handler, this signal opens Node's inspector, through which any local user could run code in this process.
process.on('SIGUSR1', () => {});

// A reader that has gone, as after `| head -1`, is no failure. A full disk is one.
process.stderr.on('error', () => {});
process.stdout.on('error', (error) => {
  if (codeOf(error) === 'EPIPE') return;
  report(`cannot write to standard output: ${error.message}`);
  process.exitCode = FAILED;
});

try {
  const imitation = findImitation(process.argv);
  if (imitation) await imitation();
  // Commander's own --version wants its text beforehand, which would load the native core for every command.
  else if (process.argv[2] === '--version' || process.argv[2] === '-V') await printVersion();
  else await (await createProgram(report, process.argv[2])).parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : WRONG_USAGE;
  else {
    for (const line of linesOf(error)) report(line);
    process.exitCode = error instanceof UsageError ? WRONG_USAGE : FAILED;
  }
}
