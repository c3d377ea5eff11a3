% Writes the files in this folder. Run it here with `octave write.m`.
save_header_format_string("# Created by Octave");
A = sparse([-2 1 0; 0 -3 1; 0 0 -1]); B = uint8([1; 0; 2]); E = diag([1 2 3]);
C = [0 1 1]; y0 = single([0.5; -1.25; 2]);
sys = struct("A", full(A), "B", B, "E", E, "C", C, "y0", y0);
save text.mat A B E C y0
save -zip zipped.mat A B E C y0
save -binary binary.mat A B E C y0
save -hdf5 hdf5.mat A B E C y0
save -v7 v7.mat A B E C y0
save -v6 v6.mat A B E C y0
B = double(B); y0 = double(y0); E = full(E);
save -v4 v4.mat A B E C y0
save struct.txt sys

note = "two lines\n# name: wide\n# type: scalar\n7"; rows = ["ab"; "cd"]; nothing = "";
cells = {1, "x"; struct("A", 5), {}}; records(2).A = 1; span = 0:0.1:0.3;
closure = @(x) x + span; handle = @sin; wide = [1 2 3; 4 5 6]; whole = int16(wide);
order = eye(3)(:, [2 3 1]); nested.inner.flag = true; cube = reshape(1:8, 2, 2, 2);
empty = []; blank = sparse(2, 3); gaps = [NA Inf]; pair = 1 + 2i;
global shared; shared = 3;
save kinds.txt note rows nothing cells records closure handle span wide whole order nested ...
  cube empty blank gaps pair shared
