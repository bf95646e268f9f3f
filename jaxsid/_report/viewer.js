// Mode shapes that move, and turn with the mouse. A 2D canvas needs neither WebGL nor a library.
"use strict";
(() => {
  const model = JSON.parse(document.getElementById("shapes-data").textContent);
  const canvas = document.getElementById("shapes");
  const pen = canvas.getContext("2d");
  const control = (name) => document.getElementById(`shapes-${name}`);
  const buttons = [...control("modes").children];
  const CYCLE = 1400; // milliseconds
  const MOST_MARKED = 400; // points

  const state = { mode: 0, phase: 0, elevation: 0, azimuth: 0, zoom: 1, scale: 1 };
  let isPlaying = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  let isStale = true;

  // The directions of the screen's right and up, and of the viewer, in the model's axes.
  function screenAxes() {
    const [ce, se] = [Math.cos(state.elevation), Math.sin(state.elevation)];
    const [ca, sa] = [Math.cos(state.azimuth), Math.sin(state.azimuth)];
    return [[-sa, ca, 0], [-se * ca, -se * sa, ce], [ce * ca, ce * sa, se]];
  }

  const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

  function project(places) {
    const [right, up, toward] = screenAxes();
    const scale = state.scale * state.zoom;
    return places.map((place) => [
      canvas.clientWidth / 2 + scale * dot(place, right),
      canvas.clientHeight / 2 - scale * dot(place, up),
      dot(place, toward),
    ]);
  }

  function resetView() {
    [state.elevation, state.azimuth] = model.view.map((degrees) => (degrees * Math.PI) / 180);
    const reach = (axis) =>
      model.places.reduce((most, place) => Math.max(most, Math.abs(dot(place, axis))), 0);
    const [across, upward] = screenAxes().map((axis) => reach(axis) + model.swing);
    state.scale = 0.47 * Math.min(canvas.clientWidth / across, canvas.clientHeight / upward);
    state.zoom = 1;
    isStale = true;
  }

  function deformed() {
    const { real, imaginary } = model.modes[state.mode];
    const size = Number(control("size").value);
    const [c, s] = [size * Math.cos(state.phase), size * Math.sin(state.phase)];
    return model.places.map((place, i) =>
      place.map((x, axis) => x + c * real[i][axis] - (imaginary ? s * imaginary[i][axis] : 0)),
    );
  }

  function trace(points, corners) {
    pen.beginPath();
    corners.forEach((corner) => pen.lineTo(points[corner][0], points[corner][1]));
  }

  const mean = (corners, value) => corners.reduce((sum, i) => sum + value(i), 0) / corners.length;

  function colour(corners, range) {
    const { shades } = model.modes[state.mode];
    const last = model.colours.length - 1;
    return model.colours[Math.round(range * last * mean(corners, (i) => shades[i]))];
  }

  function drawStructure(rest, moved) {
    pen.lineWidth = 1;
    pen.strokeStyle = "#c5ccd3";
    for (const edge of model.edges) {
      trace(rest, edge);
      pen.stroke();
    }
    // The farthest faces come first, so that nearer ones cover them.
    const depth = (corners) => mean(corners, (i) => moved[i][2]);
    const faces = model.faces.map((face) => [depth(face), face]).sort((a, b) => a[0] - b[0]);
    pen.strokeStyle = "#1d2730";
    for (const [, face] of faces) {
      trace(moved, face);
      pen.closePath();
      pen.fillStyle = colour(face, 1);
      pen.fill();
      pen.stroke();
    }
    pen.lineWidth = faces.length ? 1.5 : 3;
    for (const edge of model.bareEdges) {
      trace(moved, edge);
      pen.strokeStyle = colour(edge, 0.85);
      pen.stroke();
    }
  }

  function drawPoints(moved) {
    if (model.names.length > MOST_MARKED && model.edges.length) return;
    const idle = new Set(model.modes[state.mode].idle);
    model.names.forEach((name, i) => {
      const [x, y] = moved[i];
      pen.fillStyle = idle.has(i) ? "#aab3bb" : "#1d2730";
      pen.fillRect(x - 2, y - 2, 4, 4);
      if (control("names").checked) pen.fillText(name, x + 5, y - 5);
    });
  }

  function drawAxes() {
    const [right, up] = screenAxes();
    const [x, y] = [45, canvas.clientHeight - 45];
    pen.lineWidth = 1;
    pen.strokeStyle = pen.fillStyle = "#66727d";
    [..."xyz"].forEach((name, axis) => {
      if (Math.hypot(right[axis], up[axis]) < 0.1) return;
      trace([[x, y], [x + 26 * right[axis], y - 26 * up[axis]]], [0, 1]);
      pen.stroke();
      pen.fillText(name, x + 35 * right[axis] - 3, y - 35 * up[axis] + 4);
    });
  }

  function draw() {
    const ratio = window.devicePixelRatio || 1;
    canvas.width = canvas.clientWidth * ratio; // which also clears it
    canvas.height = canvas.clientHeight * ratio;
    pen.scale(ratio, ratio);
    pen.lineJoin = pen.lineCap = "round";
    pen.font = "12px system-ui, sans-serif";
    const moved = project(deformed());
    drawStructure(project(model.places), moved);
    drawPoints(moved);
    drawAxes();
    pen.font = "600 16px system-ui, sans-serif";
    pen.fillStyle = "#1d2730";
    pen.fillText(model.modes[state.mode].title, 14, 26);
  }

  let lastTime = 0;
  function animate(time) {
    if (isPlaying) state.phase += (2 * Math.PI * (time - lastTime)) / CYCLE;
    if (isPlaying || isStale) draw();
    [lastTime, isStale] = [time, false];
    requestAnimationFrame(animate);
  }

  function choose(mode) {
    state.mode = mode;
    buttons.forEach((button, i) => button.setAttribute("aria-pressed", i === mode));
    isStale = true;
  }

  // It stops at the largest deflection.
  function play(shouldPlay) {
    isPlaying = shouldPlay;
    state.phase = 0;
    control("play").textContent = isPlaying ? "Pause" : "Play";
    isStale = true;
  }

  let grabbed = null;
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    grabbed = event;
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!grabbed) return;
    state.azimuth -= (event.clientX - grabbed.clientX) / 150;
    state.elevation += (event.clientY - grabbed.clientY) / 150;
    grabbed = event;
    isStale = true;
  });
  for (const end of ["pointerup", "pointercancel"]) {
    canvas.addEventListener(end, () => (grabbed = null));
  }
  control("zoom").addEventListener("input", (event) => {
    state.zoom = 2 ** Number(event.target.value);
    isStale = true;
  });
  for (const name of ["size", "names"]) {
    control(name).addEventListener("input", () => (isStale = true));
  }
  buttons.forEach((button, i) => button.addEventListener("click", () => choose(i)));
  control("play").addEventListener("click", () => play(!isPlaying));
  control("reset").addEventListener("click", () => {
    control("zoom").value = 0;
    resetView();
  });
  window.addEventListener("resize", resetView);

  choose(0);
  play(isPlaying);
  resetView();
  requestAnimationFrame(animate);
})();
